"""Put whole histories through the policies' filter, in double precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pacjax.core.compilation import compiled
from pacjax.inference.data.kalman import Filter
from pacjax.markets.history import padded


def filtered(
    terms: np.ndarray,
    series: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    steps: np.ndarray,
    persistence: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Several filters, on the first axis of all arguments. That of periods follows it in the first three.

    The others are as in `Filter.of` and `Filter.wandered`, after one more axis in front: the settings to try in turn.
    For each setting and filter it gives the sums of the products of the series' scaled errors, the sum of the scales'
    logarithms, and the next period's coefficients with their covariance.
    """
    with jax.enable_x64(True):
        parts: Any = [np.moveaxis(part, 1, 0) for part in (terms, series, weights)]
        settings = jax.device_put((weights.shape[1], variances, steps, persistence))
        return tuple(map(np.asarray, _filtered(tuple(map(padded, parts)), *settings)))


@compiled
def _filtered(rows: tuple, n_periods: Array, variances: Array, steps: Array, persistence: Array) -> tuple:
    def one(rows: tuple, variances: Array, steps: Array, persistence: Array) -> tuple:
        def period(before: Filter, inputs: Any) -> tuple[Filter, Any]:
            is_real, row = inputs
            after, errors, scale = before.observe(*row)
            return after.wandered(is_real * steps, jnp.where(is_real, persistence, 1.0)), (errors, scale)

        start, is_real = Filter.of(variances, rows[1].shape[1]), jnp.arange(len(rows[0])) < n_periods
        last, (errors, scales) = jax.lax.scan(period, start, (is_real, rows))
        log_scales = jnp.sum(jnp.log(jnp.where(scales > 0, scales, 1.0)))
        return errors.T @ errors, log_scales, last.coefficients.value, last.started * last.covariance

    return jax.lax.map(lambda setting: jax.vmap(one, (1, 0, 0, 0))(rows, *setting), (variances, steps, persistence))

"""The result of `sample_posterior`, with its convergence diagnostics."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pacjax.core import checks as check
from pacjax.core.display import Indexed, batch_facts, named
from pacjax.inference.data.likelihood import Matrix
from pacjax.inference.diagnostics.convergence import LEAST_ESS, RHAT_LIMIT
from pacjax.inference.posterior.findings import describe_findings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


class Posterior(Indexed, eqx.Module):
    """Draws from the Gibbs posterior. Of a batch from vmap, `posteriors[i]` is one.

    Attributes:
        draws: Θ, after any rescaling.
        baseline: d0. Constant if it was given.
        noise_scale: Each product's noise standard deviation. Constant if it was given.
        structure: Draws of the prior's own scalars by name: "support_size", "scale", "gamma", or your latents.
            `Adaptive` has "strong_links", "small_effects" and, with features, "explained_by_features".
        inclusion: The probability that each entry is in the support. Under `Adaptive`, that it is a strong link.
        ess: Each entry's bulk effective sample size over all chains.
        rhat: Each entry's rank-normalised, folded R-hat. This and `ess` are NaN for an entry that never varied.
        acceptance: Each chain's mean acceptance probability.
        divergences: Each chain's number of divergent transitions.
        stuck: Whether each chain stopped moving.
        other_ess, other_rhat: The same diagnostics for each baseline, each noise scale, and the structure.
    """

    draws: Float[Array, "chains draws products products"]
    baseline: Float[Array, "chains draws products"]
    noise_scale: Float[Array, "chains draws products"]
    structure: dict[str, Float[Array, "chains draws"]]
    inclusion: Matrix
    ess: Matrix
    rhat: Matrix
    acceptance: Float[Array, " chains"]
    divergences: Int[Array, " chains"]
    stuck: Bool[Array, " chains"]
    other_ess: Float[Array, " quantities"] | None = None
    other_rhat: Float[Array, " quantities"] | None = None

    @property
    def mean(self) -> Matrix:
        """The paper's estimator Θ̂."""
        return jnp.mean(self.draws, axis=(-4, -3))

    @property
    def largest_rhat(self) -> Float[Array, ""]:
        """Over all that was sampled: Θ, the baseline, the noise and the structure."""
        return _largest(self.rhat, self.other_rhat, 1)

    @property
    def least_ess(self) -> Float[Array, ""]:
        """Over the same."""
        return _largest(self.ess, self.other_ess, -1)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether all draws are finite, no chain stuck, no R-hat is above 1.05, and no ESS is below 100."""
        numpy = check.numpy_for(self)
        draws, stuck, rhat, ess = map(numpy.asarray, (self.draws, self.stuck, self.largest_rhat, self.least_ess))
        sound = numpy.isfinite(draws).all(axis=(-4, -3, -2, -1)) & ~stuck.any(axis=-1)
        return jax.device_put(sound & ~(rhat > RHAT_LIMIT) & ~(ess < LEAST_ESS))

    def to_xarray(self) -> "xr.Dataset":
        """The draws over `chain` and `draw`, as ArviZ reads them. Θ is `theta`, over `product` and `price_of`."""
        import xarray as xr

        draws = "chain", "draw"
        fields = {
            "theta": ((*draws, "product", "price_of"), self.draws),
            "baseline": ((*draws, "product"), self.baseline),
            "noise_scale": ((*draws, "product"), self.noise_scale),
        } | {name: (draws, values) for name, values in self.structure.items()}
        coordinates = zip(fields["theta"][0], map(np.arange, self.draws.shape[-4:]), strict=True)
        return xr.Dataset(named(fields), dict(coordinates))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each entry of Θ: `mean`, `sd`, a 90% interval from `low` to `high`, `inclusion`, `ess`, `rhat`."""
        import xarray as xr

        draws, axes = np.asarray(self.draws), (-4, -3)
        low, high = np.quantile(draws, [0.05, 0.95], axis=axes)
        columns = {"mean": draws.mean(axes, float), "sd": draws.std(axes, float), "low": low, "high": high}
        columns |= {name: getattr(self, name) for name in ("inclusion", "ess", "rhat")}
        data = xr.Dataset(named({name: (("product", "price_of"), values) for name, values in columns.items()}))
        return data.to_dataframe().reset_index()

    def plot(self, ax: "Axes | None" = None, *, limit: float | None = None) -> "Axes":
        """`pacjax.plot_theta` of the mean."""
        from pacjax.drawing.heat_maps import draw_slopes, refuse_batch

        return draw_slopes(ax, refuse_batch(self.mean), limit)

    def _batch_shape(self) -> tuple[int, ...]:
        return self.draws.shape[:-4]

    def _facts(self) -> dict[str, str]:
        *batch, n_chains, n_draws, n_products, _ = self.draws.shape
        facts = (batch_facts(tuple(batch)) if batch else {}) | {
            "Products": f"{n_products:,}",
            "Draws": f"{n_chains:,} chains × {n_draws:,}",
            "Converged": "yes" if np.all(self.converged) else "NO",
            "Largest R-hat": f"{np.fmax.reduce(np.asarray(self.largest_rhat), None):.3f}",
            "Smallest ESS": f"{np.fmin.reduce(np.asarray(self.least_ess), None):,.0f}",
            "Acceptance": f"{np.asarray(self.acceptance).mean():.2f}",
            "Divergences": f"{np.asarray(self.divergences).sum():,}",
        }
        if not batch and (found := describe_findings(self.structure, n_products)):
            return facts | {"Found": found}
        return facts | {
            name: f"{np.asarray(draws).mean():.4g} ± {np.asarray(draws).std():.2g} (s.d.)"
            for name, draws in ({} if batch else self.structure).items()
        }


def _largest(of_theta: Matrix, others: Array | None, sign: int) -> Float[Array, ""]:
    """Of those that are not NaN. With a `sign` of −1, the least."""
    numpy = check.numpy_for((of_theta, others))
    parts = [numpy.asarray(of_theta).reshape(*of_theta.shape[:-2], -1), *([] if others is None else [others])]
    values = sign * numpy.concatenate(parts, axis=-1)
    largest = numpy.where(numpy.isnan(values), -numpy.inf, values).max(axis=-1)
    return jax.device_put(numpy.where(largest == -numpy.inf, numpy.nan, sign * largest))

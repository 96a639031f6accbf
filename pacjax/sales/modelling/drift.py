"""A level of sales that wanders: tastes, traffic and whatever else lasts for some periods and is in no column.

It is an autoregression of order 1 that is added to the noise. A policy's is the case that never reverts.

A log-linear fit adds it if that is likelier, and then lengthens the half-life fourfold. A given half-life turns both
off.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from pacjax.inference.data.own_regression import OwnRegression
from pacjax.sales.modelling.filtering import filtered

# The level's variance over the noise's.
_SHARES, _PERSISTENCES = (0.1, 0.3, 1.0, 3.0), (0.7, 0.9, 0.97)
# The steps of a level that never comes back.
_WALKS = 0.025, 0.1, 0.4
# A wandering level must make the history this much likelier than a steady one, in logs.
_LEAST_EVIDENCE = 3.0


class Drift(NamedTuple):
    # The variance of a period's step, over the noise's. At 0 the level is steady.
    step: float = 0.0
    # The share of the level's distance from its mean that is left a period later.
    persistence: float = 1.0

    @classmethod
    def likeliest(cls, regressors: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """By restricted likelihood over all products, with each one's `y` regressed on its own `regressors`."""
        options = [
            cls(),
            *map(cls, _WALKS),
            *(cls(share * (1 - kept**2), kept) for share, kept in itertools.product(_SHARES, _PERSISTENCES)),
        ]
        judged = np.count_nonzero(weights, axis=0) > 2 * regressors.shape[-1] + 6
        totals = evidence(options, regressors, y, weights)[:, judged].sum(axis=1)
        totals[0] += _LEAST_EVIDENCE
        return options[np.argmax(totals)]

    @property
    def share(self) -> float:
        """The level's variance before the first period. If it never reverts, the intercept stands for its start."""
        return self.step / (1 - self.persistence**2) if self.persistence < 1 else 0.0

    def filtered(
        self, terms: np.ndarray, variances: np.ndarray, series: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        """As `filtering.filtered`, for `terms` whose effects are steady and have these prior `variances`.

        The level comes after them, as one more.
        """
        return [part[0] for part in _filtered_under([self], terms, variances, series, weights)]

    def pull(self, n_periods: int) -> np.ndarray:
        """How much of the next period's level is expected in each past one."""
        return self.persistence ** np.arange(n_periods, 0, -1)

    def smoothed(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The level that `values` would be put down to, were the next period's 0. Its precision is tridiagonal."""
        if not self.step:
            return np.zeros_like(values)
        bands = np.outer([-self.persistence, 1 + self.persistence**2], np.ones(len(weights)))
        bands[1, 0] = 1.0
        bands = bands / self.step + [0 * weights, weights]
        return linalg.cho_solve_banded((linalg.cholesky_banded(bands), False), weights * values)

    def unknown_share(self, weights: np.ndarray) -> float:
        """The level's posterior variance in a past period plus that in the next, over the noise's, in the long run."""
        weight = np.mean(weights[weights > 0][-20:]) if weights.any() else 1.0
        # The steady state of Kalman's filter, and of its smoother.
        half = 1 - self.persistence**2 - self.step * weight
        ahead = 2 * self.step / (half + np.sqrt(half**2 + 4 * self.step * weight))
        return float(ahead + 1 / (2 / ahead - (1 - self.persistence**2) / self.step + weight))


def evidence(drifts: Sequence[Drift], regressors: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each product's restricted log likelihood, with an intercept beside the `regressors`. A row for each drift."""
    series, ones = np.moveaxis(np.dstack([regressors, y]), 1, 0), np.ones((*weights.T.shape, 1))
    sums, log_scales, _, _ = _filtered_under(drifts, ones, ones[:, 0], series, weights.T)
    # The ridge is for a regressor that never varied.
    gram, moments, ridge = sums[..., :-1, :-1], sums[..., :-1, -1], 1e-6
    explained = np.sum(OwnRegression.of(gram, moments, ridge).coefficients * moments, axis=-1)
    freedom = np.count_nonzero(weights, axis=0) - 1 - moments.shape[-1]
    volume = np.linalg.slogdet(gram + ridge * np.eye(moments.shape[-1]))[1]
    return log_scales - (volume + freedom * np.log(np.maximum(sums[..., -1, -1] - explained, 1e-9))) / 2


def _filtered_under(
    drifts: Sequence[Drift], terms: np.ndarray, variances: np.ndarray, series: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """As `Drift.filtered`, with a first axis for the `drifts`."""

    def with_level(of_terms: np.ndarray, of_level: float) -> np.ndarray:
        return np.column_stack([of_terms, np.full(len(terms), of_level)])

    return filtered(
        np.concatenate([terms, np.ones((*weights.shape, 1))], axis=-1),
        series,
        weights,
        np.array([with_level(variances, drift.share) for drift in drifts]),
        np.array([with_level(np.zeros_like(variances), drift.step) for drift in drifts]),
        np.array([with_level(np.ones_like(variances), drift.persistence) for drift in drifts]),
    )

"""Keep one odd period of a log, such as a short week or a closure, from deciding what a policy learns."""

from typing import NamedTuple

import numpy as np

from pacjax.markets.seller import Seller

# A demand is odd if it lies so many standard errors from the regression on all other periods.
_ODD = 8.0
# The degrees of freedom that it takes to tell, with the noise known and without.
_LEAST_FREEDOM_KNOWN, _LEAST_FREEDOM_UNKNOWN = 4, 12


class Screened(NamedTuple):
    """Which demands of a history are odd, and the demands with those replaced by what the other periods predict."""

    odd: np.ndarray
    demands: np.ndarray

    def describe(self, names: tuple[str, ...] | None, among: np.ndarray) -> str:
        periods, products = (np.flatnonzero(among.any(axis=axis)) for axis in (1, 0))
        shown = [f"product {index}" if names is None else repr(names[index]) for index in products[:5]]
        return (
            f"Demand in period {', '.join(str(period + 1) for period in periods[:5])}{', …' * (len(periods) > 5)} "
            f"of the history is far from what all the others predict, for {', '.join(shown)}"
            f"{', …' * (len(products) > 5)}. The policy learns from that prediction instead."
        )


def screen(prices: np.ndarray, demands: np.ndarray, seller: Seller) -> Screened:
    """Judge each demand by its externally studentised residual, with the seller's noise as the least there can be.

    Many odd periods hide each other, so a lasting change in demand is learned from as it is.
    """
    prices, given = np.asarray(prices, float), np.asarray(demands, float)
    if seller.baseline is None:
        regressors = np.column_stack([np.ones(len(prices)), prices])
        responses = given
    else:
        regressors, responses = prices, given - np.asarray(seller.baseline, float)
    sizes = np.linalg.norm(regressors, axis=0)
    basis, lengths, _ = np.linalg.svd(regressors / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    basis = basis[:, lengths > 1e-6]
    freedom = len(prices) - basis.shape[1] - 1
    if freedom < (_LEAST_FREEDOM_UNKNOWN if seller.noise is None else _LEAST_FREEDOM_KNOWN):
        return Screened(np.zeros(given.shape, bool), demands)

    residuals, room = responses - basis @ (basis.T @ responses), 1 - np.sum(basis**2, axis=1, keepdims=True)
    # A period whose prices are like no other's cannot be predicted, and so cannot be judged.
    left_out = np.where(room > 1e-3, residuals / np.maximum(room, 1e-3), 0.0)
    variances = (np.sum(residuals**2, axis=0) - residuals * left_out) / freedom
    # A count of units cannot be more exact than one unit.
    unknown = np.maximum(1e-3 * np.abs(given).mean(axis=0), np.all(given % 1 == 0, axis=0))
    least = unknown if seller.noise is None else np.asarray(seller.noise.scale, float)
    # For a product that seldom sells, any sale would look odd.
    judged = np.mean(given == 0, axis=0) < 0.5
    odd = judged & (residuals * left_out > _ODD**2 * np.maximum(variances, least**2))
    return Screened(odd, np.where(odd, given - left_out, given).astype(demands.dtype))

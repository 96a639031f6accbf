"""Keep a few odd periods of a log, such as a short week or a closure, from deciding what a policy learns."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads ndimage on first use, which a simulation without a history never makes.

from pacjax.inference.data.assumptions import AbstractAssumptions
from pacjax.inference.data.levels import season_terms
from pacjax.inference.data.screening import LEAST_FREEDOM_KNOWN, LEAST_FREEDOM_UNKNOWN, odd_values, plain_logarithms
from pacjax.markets.seller import Seller

# More odd periods than these in a row are a lasting change, unless nothing was sold in them.
_LONGEST_RUN = 3
# No sales are a closure if so many standard deviations more were expected.
_PLENTY = 4.0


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


def screen(
    prices: np.ndarray,
    demands: np.ndarray,
    seller: Seller,
    model: AbstractAssumptions | None,
    contexts: np.ndarray | None = None,
) -> Screened:
    """Judge each demand by the `model`'s regression, with the seller's noise as the least there can be."""
    x, given = np.asarray(prices, float), np.asarray(demands, float)
    seller, curved = seller if model is None else model.trusted(seller), model is not None and model.is_curved
    seen = np.maximum(np.sum(~np.isnan(given), axis=0), 1)
    if curved:
        x, (y, least) = np.log(x), plain_logarithms(given)
    else:
        # A count of units cannot be more exact than one unit.
        unknown = np.maximum(1e-3 * np.nansum(np.abs(given), axis=0) / seen, ~np.any(given % 1 > 0, axis=0))
        least = unknown if seller.noise is None else np.asarray(seller.noise.scale, float)
        y = given if seller.baseline is None else given - np.asarray(seller.baseline, float)
    columns = [x] if seller.baseline is not None else [np.ones(len(x)), x]
    if model is not None and model.season is not None:
        columns.append(season_terms(float(model.season), np.arange(len(x))[:, None]))
    freedom = LEAST_FREEDOM_UNKNOWN if seller.noise is None else LEAST_FREEDOM_KNOWN
    if model is None or contexts is None or not contexts.size:
        odd, excess = odd_values(np.column_stack(columns), y, least, freedom)
    else:
        own = np.moveaxis(contexts, 1, 0) if contexts.ndim == 3 else [contexts] * y.shape[1]
        each = [
            odd_values(np.column_stack([*columns, context]), y[:, [product]], least[product], freedom)
            for product, context in enumerate(own)
        ]
        odd, excess = map(np.hstack, zip(*each, strict=True))
    # For a product that seldom sells, any sale would look odd.
    odd &= np.sum(given == 0, axis=0) < seen / 2
    odd &= ~scipy.ndimage.binary_opening(odd & (given != 0), np.ones((_LONGEST_RUN + 1, 1), bool))
    predicted = np.exp(y - excess) if curved else given - excess
    closed, usual = _closures(np.asarray(prices, float), given)
    return Screened(odd | closed, np.select([odd, closed], [predicted, usual], given).astype(demands.dtype))


def _closures(prices: np.ndarray, demands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where nothing at all was sold though the other periods predict plenty, and that prediction.

    Such periods need no test of their own, which would fail if their prices were never charged again.
    """
    empty, is_open = np.all(demands == 0, axis=1), np.any(demands != 0, axis=1) & ~np.isnan(demands).any(axis=1)
    if demands.shape[1] < 2 or not 0 < empty.sum() < is_open.sum():
        return np.zeros(demands.shape, bool), demands
    x, level = prices - prices[is_open].mean(axis=0), demands[is_open].mean(axis=0)
    sizes = np.linalg.norm(x[is_open], axis=0)
    x, y = x / np.where(sizes > 0, sizes, np.inf), demands[is_open] - level
    slopes = np.linalg.solve(x[is_open].T @ x[is_open] + np.eye(x.shape[1]) / len(y), x[is_open].T @ y)
    spread = np.sqrt(np.sum((y - x[is_open] @ slopes) ** 2, axis=0) / max(len(y) - x.shape[1] - 1, 1))
    predicted = np.minimum(level + x @ slopes, demands[is_open].max(axis=0))
    # The total is far above 0 by the noise, and by the chance of a count.
    total = np.maximum(predicted, 0).sum(axis=1)
    closed = empty & (total > _PLENTY * spread.sum()) & (total > _PLENTY**2 * np.all(demands[is_open] % 1 == 0))
    return np.broadcast_to(closed[:, None], demands.shape), np.maximum(predicted, 0)

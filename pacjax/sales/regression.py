"""What own-price least squares says about a history, and so how the full model should weigh it.

A policy's defaults assume a steady market, steady noise, and prices near the revenue maximum.
Real sales have none of these. On sales that do, every setting here returns to the policy's.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from pacjax import _checks as check

# However flat the history looks, the priors allow for slopes of this elasticity.
_LEAST_ELASTICITY = 0.5
# Own-price forecasts often favour shorter ones, which would leave too few periods for cross effects.
_HALF_LIVES = np.inf, 416.0, 208.0, 104.0, 52.0
# Forecasts from fewer periods than this are too wild to choose a half-life by.
_FIRST_SCORED = 15


class Settings(NamedTuple):
    half_life: float
    weights: np.ndarray
    elasticity: float
    temperature: float
    # False if no price moved, so that the elasticity is only a guess.
    measured: bool = True


def own_slopes(prices: np.ndarray, units: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each product's units against its own price. 0 for a price that never moved."""
    centred = prices - np.average(prices, axis=0, weights=weights)
    spread = weights @ centred**2
    moved = spread > 1e-12 * (weights @ prices**2)
    return moved * (weights @ (centred * units)) / np.where(moved, spread, 1.0)


def checked_half_life(half_life: Any) -> float | None:
    """None to choose one from the data."""
    if isinstance(half_life, str):
        return {"auto": None, "none": np.inf}[check.choice("half_life", half_life, ("auto", "none"))]
    return float(check.require("half_life", check.array("half_life", half_life, 0), lambda x: x >= 4, "at least 4"))


def settings_for(prices: np.ndarray, units: np.ndarray, half_life: float | None) -> Settings:
    half_life = half_life or _best_half_life(prices, units)
    weights = 0.5 ** (np.arange(len(prices))[::-1] / half_life)
    slopes, level = own_slopes(prices, units, weights), np.average(units, axis=0, weights=weights)
    usable = (slopes != 0) & (level > 0)
    if not usable.any():
        return Settings(half_life, weights, 1.0, 1.0, measured=False)
    prices, units, slopes, level = (values[..., usable] for values in (prices, units, slopes, level))

    # The median and spread over products resist one wild estimate. Groceries are near 4.
    elasticities = slopes * (prices.min(axis=0) + prices.max(axis=0)) / 2 / level
    median = np.median(elasticities)
    elasticity = np.hypot(median, 1.4826 * np.median(np.abs(elasticities - median)))

    # Promotions bring both the boldest prices and the largest errors, so a Gaussian model is too
    # sure of its slopes. White's variance over the usual one says by how much.
    centred = prices - np.average(prices, axis=0, weights=weights)
    squares = (units - level - slopes * centred) ** 2
    usual = (weights @ centred**2) * np.average(squares, axis=0, weights=weights)
    ratios = weights @ (centred**2 * squares) / np.where(usual > 0, usual, np.inf)
    return Settings(half_life, weights, max(float(elasticity), _LEAST_ELASTICITY), max(float(np.median(ratios)), 1.0))


def _best_half_life(prices: np.ndarray, units: np.ndarray) -> float:
    """The longest half-life whose one-step forecasts were within a standard error of the best one's."""
    if len(prices) < 2 * _FIRST_SCORED:
        return np.inf
    errors = np.array([np.abs(_forecast_errors(prices, units, half_life)) for half_life in _HALF_LIVES])
    sizes = errors[0].mean(axis=0)
    scores = np.mean(errors / np.where(sizes > 1e-9 * np.abs(units).mean(axis=0), sizes, np.inf), axis=2)
    excess = scores - scores[np.argmin(scores.mean(axis=1))]
    return _HALF_LIVES[np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1]))]


def _forecast_errors(prices: np.ndarray, units: np.ndarray, half_life: float) -> np.ndarray:
    x, y = prices / prices[0] - 1, units - units[0]
    sums = signal.lfilter([1], [1, -(0.5 ** (1 / half_life))], [np.ones_like(x), x, y, x * x, x * y], axis=1)
    mean_x, mean_y, square, product = sums[1:, _FIRST_SCORED - 1 : -1] / sums[0, _FIRST_SCORED - 1 : -1]
    # The small ridge keeps a price that has hardly moved from giving a wild slope.
    slopes = (product - mean_x * mean_y) / (square - mean_x**2 + 1e-5)
    return y[_FIRST_SCORED:] - mean_y - slopes * (x[_FIRST_SCORED:] - mean_x)

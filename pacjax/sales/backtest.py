"""One-step forecasts over the last 30% of a history, against own-price least squares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from pacjax import _checks as check
from pacjax._compile import compiled
from pacjax._errors import InputError
from pacjax.inference.data.likelihood import Matrix
from pacjax.inference.posterior.fixed_history import Model, Point, model_of
from pacjax.inference.transitions.chain import Kernel
from pacjax.markets.seller import Seller
from pacjax.sales.history import Sales
from pacjax.sales.regression import own_slopes, settings_for

_TRAINING_SHARE = 0.7
_MIN_PERIODS = 10
_WARMUP = 300


def check_length(sales: Sales) -> None:
    if len(sales.prices) < _MIN_PERIODS:
        raise InputError(f"A backtest needs at least {_MIN_PERIODS} periods, and there are {len(sales.prices)}.")


@compiled
def _start(key: PRNGKeyArray, kernel: Kernel, model: Model) -> Point:
    return model.start(key, kernel)


@compiled
def _average(key: PRNGKeyArray, kernel: Kernel, model: Model, point: Point, count: Any) -> tuple[Point, Matrix]:
    def transition(index: Array, carry: tuple[Point, Matrix]) -> tuple[Point, Matrix]:
        point, estimate = model.step(jax.random.fold_in(key, index), kernel, carry[0], adapt=True)
        return point, carry[1] + estimate / count

    return jax.lax.fori_loop(0, count, transition, (point, jnp.zeros_like(model.statistics.scatter.value)))


def backtest(key: PRNGKeyArray, sales: Sales, kernel: Kernel, seller: Seller, half_life: float | None) -> pd.DataFrame:
    """Each product's RMSE under three forecasts, divided by its standard deviation over the first 70%.

    Each period is forecast from its prices and from earlier periods alone, settings included. The chain stays warm as
    the window grows.
    """
    prices, units = sales.prices.to_numpy(), sales.units.to_numpy()
    n_periods, n_products = prices.shape
    first = int(_TRAINING_SHARE * n_periods)
    history = check.array("prices", prices, 2), check.array("units", units, 2)
    transitions = int(np.clip(4e6 / (n_products * (n_periods - first)) ** 1.15, 20, 400))
    errors, point = [], None
    for period in range(first, n_periods):
        past = prices[:period], units[:period]
        _, weights, elasticity, temperature, _ = settings_for(*past, half_life)
        # Later periods have no weight, which keeps one shape and so one compilation.
        given = np.pad(weights, (0, n_periods - period)), temperature, elasticity
        settings = [check.array("settings", setting, 0, 1) for setting in given]
        model = model_of(seller, *history, *settings, learns_noise=True, own_range=True)
        if point is None:
            start_key, warmup_key = jax.random.split(jax.random.fold_in(key, 0))
            point, _ = _average(warmup_key, kernel, model, _start(start_key, kernel, model), np.asarray(_WARMUP))
        point, theta = _average(jax.random.fold_in(key, period), kernel, model, point, np.asarray(transitions))
        even = np.ones(period)
        rivals = [(np.asarray(theta), weights), (np.diag(own_slopes(*past, even)), even), (np.zeros(theta.shape), even)]
        errors.append(
            [
                units[period]
                - share @ past[1] / share.sum()
                - slopes @ (prices[period] - share @ past[0] / share.sum())
                for slopes, share in rivals
            ]
        )
    spread = units[:first].std(axis=0, ddof=1)
    scores = np.sqrt(np.mean(np.square(errors), axis=0)) / np.where(spread > 0, spread, np.nan)
    return pd.DataFrame(scores.T, sales.prices.columns, ["pacjax", "own_price", "mean"])

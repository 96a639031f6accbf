"""The demand that each step of an episode meets.

Every random number comes from the key of a period, so all policies on one schedule meet the same shocks.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.numerics import select
from pacjax.core.random import fast_key, folded_key
from pacjax.inference.data.likelihood import Vector
from pacjax.markets.base import AbstractMarket, drawn_demand, mean_over_periods
from pacjax.markets.noise import AbstractNoise, Total
from pacjax.markets.seller import Seller
from pacjax.simulation.schedule import STRETCH, Steps


class AbstractDemands(eqx.Module):
    """Mean demand over each step. What does not depend on the price is drawn ahead, a stretch of steps at a time."""

    # None if the market changes.
    seller: Seller | None
    key: PRNGKeyArray
    # Whether a step is a hold. If not, it is one period.
    whole_holds: bool = eqx.field(static=True)

    @abc.abstractmethod
    def nothing_drawn(self) -> Any:
        """What `draw` returns, with any values."""

    @abc.abstractmethod
    def draw(self, steps: Steps, drawn_before: Any) -> Any: ...

    def of_steps(self, draws: Any) -> Array:
        """The part of `draws` that has a row for each step."""
        return draws

    @abc.abstractmethod
    def mean_demand(self, market: AbstractMarket, drawn: Array, step: Steps, price: Vector) -> Vector:
        """Over `step`, for which the row `drawn` is."""

    def _key_of(self, period: Array) -> PRNGKeyArray:
        return folded_key(self.key, period)


class Shocks(NamedTuple):
    means: Float[Array, "steps products"]
    # Of a hold that is played period by period: what is left for its periods in later stretches.
    rest: Total


class _Additive(AbstractDemands):
    """Expected demand plus one of the built-in kinds of noise."""

    noise: AbstractNoise

    def nothing_drawn(self) -> Shocks:
        zeros = jnp.zeros_like(self.noise.scale)
        return Shocks(jnp.zeros((STRETCH, len(zeros))), Total(zeros, zeros))

    def draw(self, steps: Steps, drawn_before: Shocks) -> Shocks:
        """A hold's total is always drawn as one. For a policy that must see each period, it is then shared out."""
        lengths = steps.hold_end - steps.hold_start
        totals = self.noise.totals(fast_key(self.key), steps.hold_start, lengths)
        if self.whole_holds:
            return drawn_before._replace(means=totals.shock / lengths.astype(float)[:, None])

        def period(rest: Total, inputs: tuple[Steps, Total]) -> tuple[Total, Vector]:
            step, total = inputs
            rest = select(step.start == step.hold_start, total, rest)
            return self.noise.take_period(self._key_of(step.start), rest, step.hold_end - step.start)

        def shared_out() -> Shocks:
            rest, shocks = jax.lax.scan(period, drawn_before.rest, (steps, totals))
            return Shocks(shocks, rest)

        return jax.lax.cond(jnp.any(lengths > 1), shared_out, lambda: drawn_before._replace(means=totals.shock))

    def of_steps(self, draws: Shocks) -> Array:
        return draws.means

    def mean_demand(self, market: AbstractMarket, drawn: Vector, step: Steps, price: Vector) -> Vector:
        return check.returned("market.expected_demand", market.expected_demand(price), price) + drawn


class _ByKey(AbstractDemands):
    """The market draws its own demand."""

    def nothing_drawn(self) -> PRNGKeyArray:
        return jax.vmap(self._key_of)(jnp.arange(STRETCH))

    def draw(self, steps: Steps, drawn_before: Any) -> PRNGKeyArray:
        return jax.vmap(self._key_of)(steps.start)

    def mean_demand(self, market: AbstractMarket, drawn: PRNGKeyArray, step: Steps, price: Vector) -> Vector:
        if not self.whole_holds:
            return drawn_demand(market, drawn, price)
        if market.draws_whole_holds:
            return check.returned("market.held_demand", market.held_demand(drawn, price, step.end - step.start), price)

        def demand_in(period: Array) -> Vector:
            return drawn_demand(market, self._key_of(period), price)

        return mean_over_periods(drawn_demand(market, drawn, price), demand_in, step.start, step.end)


def demands_of(
    market: AbstractMarket, seller: Seller | None, key: PRNGKeyArray, *, whole_holds: bool
) -> AbstractDemands:
    """The fastest exact way to play `market`."""
    noise = None if seller is None or (whole_holds and market.draws_whole_holds) else market.additive_noise(seller)
    return _ByKey(seller, key, whole_holds) if noise is None else _Additive(seller, key, whole_holds, noise)

"""The interface of a rule, and all that a rule may look at."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.errors import InputError
from pacjax.core.random import fast_key, folded_key
from pacjax.inference.data.ellipsoid import Ellipsoid
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.models import Evidence, Forecast
from pacjax.inference.data.statistics import Statistics
from pacjax.markets.seller import Seller
from pacjax.pricing import optimistic
from pacjax.pricing.curved import CurvedObjective
from pacjax.pricing.estimators.base import AbstractEstimator


class Clock(NamedTuple):
    """How far a policy has come, however much of that it has learned from."""

    periods: Int[Array, ""]
    # Prices charged so far. A held price counts once.
    updates: Int[Array, ""]
    last_price: Vector
    # How many periods that price stayed.
    last_hold: Int[Array, ""]

    def after(self, price: Vector, periods: Int[Array, ""]) -> "Clock":
        return Clock(self.periods + periods, self.updates + 1, price, periods)


class Wait(NamedTuple):
    """How many more periods, and how many more updates, come before a refresh. It is due when neither is above 0."""

    periods: Int[Array, ""] | int
    updates: Int[Array, ""] | int = 0


NEVER = 2**31 - 1


class Belief(NamedTuple):
    """What a policy knows before it chooses a price, whichever estimator it has."""

    clock: Clock
    evidence: Evidence
    estimator: AbstractEstimator
    # The estimator's own.
    state: Any
    # How many prices of this stretch come before this one. The clock counts them, and nothing else knows of them.
    ahead: Int[Array, ""] | int = 0

    @property
    def seller(self) -> Seller:
        """With this period's price set, costs and context."""
        return self.evidence.seller

    @property
    def statistics(self) -> Statistics:
        return self.evidence.statistics

    @property
    def ellipsoid(self) -> Ellipsoid:
        return self.estimator.ellipsoid(self.state, self.evidence)

    @property
    def tempered_noise(self) -> Vector:
        return self.estimator.tempered_noise(self.state, self.evidence)

    @property
    def mean(self) -> Forecast:
        """Demand as it is estimated: at the price p it is level + theta @ (p − centre), or that is its tangent."""
        return self.evidence.forecast(self.estimator.mean(self.state))

    def near(self, forecast: Forecast, price: Vector) -> Forecast:
        """The straight lines that are right for `forecast` around `price`."""
        return forecast.tangent_at(price) if self.evidence.model.is_curved else forecast

    @property
    def steepness(self) -> Vector:
        """The size of each own-price slope. One that is near 0, or has the wrong sign, counts as a flat one."""
        flattest = self.evidence.guess(self.ellipsoid.noise).guessed_size / 4
        return jnp.maximum(jnp.abs(jnp.diag(self.estimator.mean(self.state))), flattest)

    def draw(self, key: PRNGKeyArray, scale: Array | float = 1.0) -> Forecast:
        """Demand as it plausibly is. Its distance from the mean is multiplied by `scale`."""
        mean = self.estimator.mean(self.state)
        theta = self.estimator.draw(folded_key(key, 1), self.state, self.evidence)
        forecast = self.evidence.forecast(mean + scale * (theta - mean))
        if not self.evidence.learns_level:
            return forecast
        spread = scale * self.tempered_noise * jnp.sqrt(self.evidence.level_variance)
        return self.evidence.model.shifted(forecast, spread * jax.random.normal(fast_key(key), spread.shape))

    def best_price(
        self,
        key: PRNGKeyArray,
        forecast: Forecast,
        radius: Array | float | None = None,
        *,
        norm_bound: Float[Array, ""] | None = None,
        start: Vector | None = None,
        n_starts: int = 2,
        n_steps: int = 10,
    ) -> Vector:
        """The price that earns most under `forecast`, or with a `radius`, under the best demand that close to it.

        The arguments are as in `pacjax.optimistic_price`. The search starts from the last price unless told otherwise.
        """
        last = self.clock.last_price
        objective = self._objective(forecast, radius, norm_bound)
        return self._once_informed(
            optimistic.best_price(fast_key(key), objective, last if start is None else start, n_starts, n_steps)
        )

    def best_prices(
        self, forecast: Forecast, radius: Array | float, starts: Array, periods: Array, n_steps: int
    ) -> Array:
        """As `best_price` for a stretch of holds of so many `periods`, with each one's V knowing the earlier prices."""
        lengths = jnp.maximum(periods, 1).astype(float)
        prices = optimistic.ascend_in_turn(self._objective(forecast, radius), starts, lengths, n_steps)
        return jax.vmap(self._once_informed)(prices)

    def _objective(
        self, forecast: Forecast, radius: Array | float | None, norm_bound: Array | None = None
    ) -> optimistic.Objective:
        check.instance("forecast", forecast, Forecast, "belief.mean or belief.draw(key)")
        ellipsoid, optimism = self.ellipsoid, None
        if radius is not None:
            radii = check.per_product("radius", check.array("radius", radius, 0, 1), self.seller.n_products)
            optimism = optimistic.Optimism(radii, ellipsoid.root.value, self.evidence.level_variance, norm_bound)
        seller = self.seller.with_noise(ellipsoid.noise)
        if self.evidence.model.is_curved:
            return CurvedObjective(forecast, optimism, seller, self.statistics.means.y.value)
        return optimistic.Objective(forecast, optimism, seller)

    def _once_informed(self, price: Vector) -> Vector:
        """With no baseline and no data there is nothing to optimise: start in the middle."""
        return jnp.where(self.clock.periods == 0, self.clock.last_price, price) if self.evidence.learns_level else price

    def with_retests(self, price: Vector, explores: Array | bool = True, room: Vector | None = None) -> Vector:
        """`price`, but any product that would stay on a limit, and has varied too little, goes back to the middle.

        Too little is less than log₂ t periods at the middle would give, so a limit that is right costs about that
        many. Where `explores` is false, nothing changes. With `room`, a retest goes no further than that.
        """
        prices = self.seller.prices
        target, _ = prices.middle_and_reach(len(price))
        if room is not None:
            target = jnp.clip(target, price - room, price + room)
        enough = (target - price) ** 2 * jnp.log2(1 + self.clock.periods.astype(float))
        stays = prices.on_limit(price) & (price == self.clock.last_price) & (self.ahead == 0)
        return jnp.where(explores & stays & (jnp.diag(self.statistics.scatter.value) < enough), target, price)


class AbstractRule(eqx.Module):
    """Subclass this for a rule of your own, and give `price`. Then pair it with any estimator in a `Policy`.

    `belief` has the estimator's `mean`, a `draw(key)`, the `best_price(key, forecast)` for either, the `seller` and the
    `clock`. A rule that must remember something keeps a `plan`: any pytree whose shapes never change.
    """

    def __check_init__(self) -> None:
        check.overrides(self, AbstractRule)
        if callable(getattr(type(self), "update", None)):
            raise InputError(f"Rename {type(self).__name__}.update to record(self, plan, price, demand, periods).")

    @abc.abstractmethod
    def price(self, key: PRNGKeyArray, belief: Belief, plan: Any) -> Vector:
        """The price to charge next."""

    def longest_stretch(self, seller: Seller) -> float:
        """Above 0 if it can choose many prices at once, with no demand seen and no refresh between them.

        In a large network a simulation then calls `price_stretch` in place of `price`, which is many times as fast.
        Where prices are held, a stretch spans at most this share of the periods so far.
        """
        return 0.0

    def price_stretch(self, keys: PRNGKeyArray, belief: Belief, plan: Any, periods: Int[Array, " holds"]) -> Array:
        """A row of prices for each hold of so many `periods`. Those of 0 periods, at the end, are not charged.

        By default each comes from `price`, with a belief in which only the clock has moved on.
        """

        def price(key: PRNGKeyArray, ahead: Array, passed: Array, last_hold: Array) -> Vector:
            clock = Clock(now.periods + passed, now.updates + ahead, now.last_price, last_hold)
            return self.price(key, belief._replace(clock=clock, ahead=ahead), plan)

        now, passed = belief.clock, jnp.cumsum(periods) - periods
        last_holds = jnp.append(now.last_hold, jnp.maximum(periods[:-1], 1))
        return jax.vmap(price)(keys, jnp.arange(len(periods)), passed, last_holds)

    def init(self, key: PRNGKeyArray, belief: Belief) -> Any:
        """The plan before the first period."""
        return None

    def record(self, plan: Any, price: Vector, demand: Vector, periods: Int[Array, ""]) -> Any:
        """The plan after `price` was charged for so many `periods`, with that mean demand.

        It sees every period that a shop observes, but not the `history` of a simulation.
        """
        return plan

    def on_refresh(self, key: PRNGKeyArray, belief: Belief, plan: Any) -> Any:
        """The plan after the estimator has been refreshed. Costly work belongs here."""
        return plan

    def wait_for_refresh(self, belief: Belief, plan: Any, wanted: Wait) -> Wait:
        """How long until a refresh, given what the estimator `wanted`. Let it depend on counts alone."""
        return wanted

    def may_catch_up(self, plan: Any) -> Bool[Array, ""] | bool:
        """Whether a refresh may come out of turn, as after a logged history."""
        return True

    def learns(self, clock: Clock) -> Bool[Array, ""] | bool:
        """Whether the coming price and its demand go into the statistics. Logged periods always do."""
        return True

    def pinned_slopes(self, plan: Any) -> Vector | None:
        """Own-price slopes that the rule has measured, for the estimator to hold fixed."""
        return None

    def bounded(self, theta: Matrix) -> Matrix:
        """The estimate that the policy reports, from the estimator's mean."""
        return theta

    def confidence_radius(self, belief: Belief) -> Vector | None:
        """Each product's β, if the rule has a confidence set."""
        return None

    def suited(self, estimator: AbstractEstimator) -> AbstractEstimator:
        """The estimator as this rule needs it. Raise if the two do not go together."""
        return estimator

    @property
    def takes_a_model(self) -> bool:
        """False if it rests on straight lines that never change."""
        return True

    def check_seller(self, seller: Seller) -> None:
        """Raise if it cannot serve this seller."""


class AbstractSearchingRule(AbstractRule):
    """A rule whose search for the best price has settings."""

    n_starts: int = eqx.field(static=True)
    n_steps: int = eqx.field(static=True)

    def __init__(self, *, n_starts: int = 2, n_steps: int = 5) -> None:
        self.n_starts = check.count("n_starts", n_starts)
        self.n_steps = check.count("n_steps", n_steps)

    def search(self, key: PRNGKeyArray, belief: Belief, forecast: Forecast, **options: Any) -> Vector:
        return belief.best_price(key, forecast, n_starts=self.n_starts, n_steps=self.n_steps, **options)

"""A policy that pairs an estimator with a rule."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.compilation import compiled
from pacjax.core.errors import InputError
from pacjax.core.numerics import in_default_precision, select, when
from pacjax.core.packing import Packed, like, repeated
from pacjax.core.parts import stands_for
from pacjax.core.random import fast_key, folded_key, plain_key
from pacjax.inference.data.assumptions import AbstractAssumptions, checked_model
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.models import AbstractModel, Evidence, model_for
from pacjax.inference.data.statistics import Row, Statistics, with_rows
from pacjax.inference.data.tracking import Tracking
from pacjax.inference.diagnostics.health import Health
from pacjax.markets.base import AbstractMarket
from pacjax.markets.history import History, require_resolvable_demands
from pacjax.markets.seller import Seller
from pacjax.pricing.estimators.base import AbstractEstimator, Effort, Pace
from pacjax.pricing.policies.base import AbstractPolicy, Holds, Periods
from pacjax.pricing.policies.state import State, checked_hold, checked_state
from pacjax.pricing.rounding import allowed_prices, has_rules
from pacjax.pricing.rules.base import AbstractRule, Belief, Clock, Wait
from pacjax.pricing.stretch import prices_in_stretch, stretch_length

F = TypeVar("F", bound=Callable[..., Any])


def _updates_by_parts(policy: "AbstractPair") -> bool:
    return stands_for(policy, "record_hold", "update", "update_held")


def _part_of_update(method: F) -> F:
    """A subclass with an update of its own gets the default method, which goes through that update."""

    @functools.wraps(method)
    def unless_outdated(policy: "AbstractPair", *arguments: Any) -> Any:
        return (method if _updates_by_parts(policy) else getattr(AbstractPolicy, method.__name__))(policy, *arguments)

    return cast(F, unless_outdated)


class AbstractPair(AbstractPolicy):
    """All that `Policy` and its presets do."""

    model: AbstractAssumptions | None = eqx.field(default=None, kw_only=True)
    is_guarded: ClassVar[bool] = True

    @abc.abstractmethod
    def _pair(self) -> tuple[AbstractEstimator, AbstractRule]: ...

    def _suited_pair(self) -> tuple[AbstractEstimator, AbstractRule]:
        estimator, rule = self._pair()
        return rule.suited(estimator), rule

    @property
    def _estimator(self) -> AbstractEstimator:
        return self._suited_pair()[0]

    @property
    def _rule(self) -> AbstractRule:
        return self._pair()[1]

    @property
    def _model(self) -> AbstractAssumptions | None:
        """A subclass may keep something else, such as a neural network, under the name `model`."""
        return self.model if isinstance(self.model, AbstractAssumptions) else None

    def check_seller(self, seller: Seller) -> None:
        if self._model is not None:
            self._model.check_seller(seller)
            if not self._rule.takes_a_model or not self._estimator.takes_a_model:
                raise InputError(
                    "model cannot go with a radius that has a theorem, diagonal_probes, the printed temperature or "
                    "learns_scale=False. Each rests on straight lines that never change."
                )
        self._estimator.check_seller(seller)
        self._rule.check_seller(seller)

    def expected_effort(self, seller: Seller) -> Effort:
        return self._estimator.expected_effort(seller)._replace(stretch=self.stretch_length(seller))

    def init(self, key: PRNGKeyArray, seller: Seller) -> State:
        self.check_seller(check.instance("seller", seller, Seller, "market.seller() or pacjax.Seller(...)"))
        if seller.baseline is not None and seller.noise is not None:
            require_resolvable_demands(seller.baseline, seller.noise.scale)
        return _call(self, "_init", check.random_key(key), in_default_precision(seller.in_order()))

    def price(self, key: PRNGKeyArray, state: Any) -> Vector:
        return _call(self, "_price", check.random_key(key), checked_state(state))

    def update(self, key: PRNGKeyArray, state: Any, price: Any, demand: Any) -> Any:
        return _call(self, "_update", check.random_key(key), state, *checked_hold(self._model, state, price, demand, 1))

    def update_held(self, key: PRNGKeyArray, state: Any, price: Any, demand: Any, periods: Any) -> Any:
        return _call(
            self, "_update", check.random_key(key), state, *checked_hold(self._model, state, price, demand, periods)
        )

    def update_seller(self, state: Any, seller: Seller) -> Any:
        before, now = (None if x.context is None else x.context.shape for x in (checked_state(state).seller, seller))
        if self._model is not None and before != now:
            raise InputError(
                f"The seller's context is {'missing' if now is None else f'of shape {now}'}, and at first it was "
                f"{'missing' if before is None else f'of shape {before}'}. A model needs the same in every period."
            )
        return state._replace(seller=in_default_precision(seller.in_order()))

    def estimate(self, state: Any) -> Matrix:
        estimator, rule = self._suited_pair()
        return rule.bounded(estimator.mean(state.learned))

    def sampler_health(self, state: Any) -> Health | None:
        # A subclass may wrap the state, and need not unwrap it for a policy that has no chain.
        return self._estimator.sampler_health(state.learned) if isinstance(state, State) else None

    def distance_to_truth(self, state: Any, market: AbstractMarket) -> Array | None:
        belief, truth = self._belief(state), market.theta_to_estimate()
        if truth is None or (radius := self._rule.confidence_radius(belief)) is None:
            return None
        theta, level, centre = belief.mean
        # Times √t, the error of the level adds to the rows of (Θ̂ − Θ)V^½.
        level_error = jnp.sqrt(belief.statistics.weight) * (level - market.expected_demand(centre))
        return self._estimator.distance(state.learned, belief.evidence, theta - truth, level_error, radius)

    @_part_of_update
    def record_hold(self, key: PRNGKeyArray, state: Any, price: Vector, demand: Vector, periods: Periods) -> Any:
        new, learns = self._learn(state, price, demand, periods), self._rule.learns(state.clock)
        if learns is not True:
            new = select(jnp.asarray(learns), new, state)._replace(clock=new.clock)
        if has_rules(state.seller):
            new = new._replace(seller=state.seller.replace(prices=state.seller.prices.after(price)))
        return new._replace(plan=like(state.plan, self._rule.record(state.plan, price, demand, periods), "rule.record"))

    @_part_of_update
    def wait_for_refresh(self, state: Any) -> Wait:
        wanted = Wait(state.next_refresh - state.clock.periods)
        return Wait(*self._rule.wait_for_refresh(self._belief(state), state.plan, wanted))

    @_part_of_update
    def refresh_if_due(self, key: PRNGKeyArray, state: Any) -> Any:
        return _when(self._is_due(state), functools.partial(self._refresh, key), state)

    def stretch_length(self, seller: Seller) -> int:
        """A subclass that changes what a stretch stands for is played one step at a time."""
        estimator, rule = self._suited_pair()
        as_built = (
            stands_for(self, "stretch_length", "price", "update", "update_held", "record_hold", "refresh_if_due")
            and stands_for(estimator, "follows_stretches", "record", "mean")
            and stands_for(rule, "longest_stretch", "price", "search", "record")
            and type(rule).learns is AbstractRule.learns
        )
        straight = self._model is None or not self._model.is_curved
        allowed = as_built and straight and estimator.follows_stretches and rule.longest_stretch(seller) > 0
        return stretch_length(seller.n_products) if allowed else 1

    def price_stretch(self, keys: PRNGKeyArray, state: Any, periods: Holds) -> History:
        kind = type(self._rule) if stands_for(self._rule, "price_stretch", "price", "search") else AbstractRule
        belief = self._belief(state)
        prices = kind.price_stretch(self._rule, keys, belief, state.plan, periods)
        return allowed_prices(keys, belief, prices) if has_rules(state.seller) else prices

    def record_stretch(self, keys: PRNGKeyArray, state: Any, prices: History, demands: History, periods: Holds) -> Any:
        def hold(row: Array, plan: Any) -> Any:
            return self._rule.record(plan, prices[row], demands[row], periods[row])

        plan = repeated(jnp.count_nonzero(periods), hold, state.plan, "rule.record")
        return self._learn_stretch(state, prices, demands, periods)._replace(plan=plan)

    def refresh_after_stretch(self, key: PRNGKeyArray, state: Any) -> Any:
        """The next refresh then waits for a whole stretch. One that comes from `update`, as in a shop, never does."""
        pace, length = Pace(*self._estimator.pace(state.seller)), self.stretch_length(state.seller)
        prices = prices_in_stretch(length, self._rule.longest_stretch(state.seller), state.clock, pace)
        return _when(self._is_due(state), functools.partial(self._refresh, key, stretch=prices), state)

    @_part_of_update
    def learn_history(
        self, key: PRNGKeyArray, state: Any, prices: History, demands: History, n_periods: Periods
    ) -> Any:
        """All rows are taken in before any costly work is done. `catch_up` must follow."""
        length = stretch_length(prices.shape[1])
        prices, demands = (jnp.pad(x, [(0, -len(x) % length), (0, 0)]) for x in (prices, demands))

        def stretch(number: Array, state: State) -> State:
            if length == 1:
                return self._learn(state, prices[number], demands[number], jnp.ones((), int))
            rows = number * length + jnp.arange(length)
            return self._learn_stretch(state, prices[rows], demands[rows], (rows < n_periods).astype(int))

        return repeated(-(-n_periods // length), stretch, state, "estimator.record")

    @_part_of_update
    def catch_up(self, key: PRNGKeyArray, state: Any) -> Any:
        return _call(self, "_catch_up", key, state)

    def _belief(self, state: State, stretch: Array | None = None) -> Belief:
        estimator, rule = self._suited_pair()
        pinned = None if state.plan is None else rule.pinned_slopes(state.plan)
        seller = state.seller if self._model is None else self._model.trusted(state.seller)
        statistics = state.model.restated(state.statistics)
        evidence = Evidence(seller, state.model, statistics, state.clock.periods, pinned, stretch)
        return Belief(state.clock, evidence, estimator, state.learned)

    def _is_due(self, state: State) -> Array:
        wait = Wait(*self.wait_for_refresh(state))
        return jnp.logical_and(wait.periods <= 0, wait.updates <= 0)

    def _init(self, key: PRNGKeyArray, seller: Seller) -> State:
        zero, one, (middle, _) = (
            jnp.zeros((), int),
            jnp.ones((), int),
            seller.prices.middle_and_reach(seller.n_products),
        )
        statistics = Statistics.empty(seller.n_products)
        model = model_for(seller) if self._model is None else Tracking.of(self._model, seller)
        state = State(seller, Clock(zero, zero, middle, one), model, statistics, None, one, None)
        state = state._replace(learned=self._estimator.init(key, self._belief(state).evidence))
        if (shape := jnp.shape(self._estimator.mean(state.learned))) != (seller.n_products,) * 2:
            raise InputError(f"estimator.mean returned shape {shape}. It must be {(seller.n_products,) * 2}.")
        return Packed.of_state(state._replace(plan=self._rule.init(_rules_key(key), self._belief(state)))).whole()

    def _price(self, key: PRNGKeyArray, state: State) -> Vector:
        belief = self._belief(state)
        price = self._rule.price(key, belief, state.plan)
        price = check.returned(f"{type(self._rule).__name__}.price", price, state.clock.last_price)
        return allowed_prices(key[None], belief, price[None])[0] if has_rules(state.seller) else price

    def _learn(self, state: State, price: Vector, demand: Vector, periods: Periods) -> State:
        clock, means = state.clock, state.statistics.means
        model, row, regressors = state.model.observe(state.seller, clock.periods, means, price, demand, periods)
        learned = like(state.learned, self._estimator.record(state.learned, *regressors), "estimator.record")
        return self._having_learned(state, clock.after(price, periods), model, row, learned)

    def _learn_stretch(self, state: State, prices: History, demands: History, periods: Holds) -> State:
        """As `_learn` for each row. Those of no periods come last, and may hold anything."""
        prices, demands = (jnp.where(periods[:, None] > 0, rows, 0.0) for rows in (prices, demands))
        before, means, count = state.clock, state.statistics.means, jnp.count_nonzero(periods)
        model, rows, (xs, ys) = state.model.observe_stretch(
            state.seller, before.periods, means, prices, demands, periods
        )
        clock = Clock(before.periods + jnp.sum(periods), before.updates + count, prices[count - 1], periods[count - 1])
        kind = type(self._estimator) if stands_for(self._estimator, "record_stretch", "record") else AbstractEstimator
        learned = kind.record_stretch(self._estimator, state.learned, xs, ys, count)
        learned = like(state.learned, learned, "estimator.record_stretch")
        return self._having_learned(state, select(count > 0, clock, before), model, rows, learned)

    def _having_learned(self, state: State, clock: Clock, model: AbstractModel, rows: Row, learned: Any) -> State:
        statistics = with_rows(state.statistics, rows)
        model = model.revised(statistics, self._estimator.mean(learned))
        return state._replace(clock=clock, model=model, statistics=statistics, learned=learned)

    def _refresh(self, key: PRNGKeyArray, state: State, stretch: Array | None = None) -> State:
        evidence = self._belief(state, stretch).evidence
        learned, pace = self._estimator.on_refresh(key, state.learned, evidence), self._estimator.pace(state.seller)
        span = 1 if stretch is None else jnp.where(stretch > 1, stretch * state.clock.last_hold, 1)
        state = state._replace(
            learned=like(state.learned, learned, "estimator.on_refresh"),
            next_refresh=Pace(*pace).next_refresh(evidence, span),
        )
        plan = self._rule.on_refresh(_rules_key(key), self._belief(state, stretch), state.plan)
        return state._replace(plan=like(state.plan, plan, "rule.on_refresh"))

    def _update(self, key: PRNGKeyArray, state: State, price: Vector, demand: Vector, periods: Periods) -> State:
        parts = self if _updates_by_parts(self) else Policy(self._estimator, self._rule, model=self._model)
        return parts.refresh_if_due(key, parts.record_hold(key, state, price, demand, periods))

    def _catch_up(self, key: PRNGKeyArray, state: State) -> State:
        keys = plain_key(jax.random.split(fast_key(key), self._estimator.catch_up_refreshes))

        def refreshed(state: State) -> State:
            return repeated(len(keys), lambda number, state: self._refresh(keys[number], state), state, "A refresh")

        return _when(jnp.asarray(self._rule.may_catch_up(state.plan)), refreshed, state)


class Policy(AbstractPair):
    """Learn demand with an estimator, and choose prices by a rule.

    It keeps the statistics and the schedule of refreshes, learns from holds and logged histories at once, and checks
    what it is told.

    Args:
        estimator: One of `pacjax.estimators`, or your own.
        rule: One of `pacjax.rules`, or your own.
        model: One of `pacjax.models`, for demand that curves, changes or has a context. Without one, the policy fits
            straight lines that never change.

    Examples:
        >>> import pacjax as pj
        >>> policy = pj.policies.Policy(pj.estimators.Ridge(penalty=0.5), pj.rules.Thompson())
        >>> float(policy.estimator.penalty)
        0.5
    """

    estimator: AbstractEstimator
    rule: AbstractRule

    def __init__(
        self, estimator: AbstractEstimator, rule: AbstractRule, *, model: AbstractAssumptions | None = None
    ) -> None:
        self.model = checked_model(model)
        check.instance("estimator", estimator, AbstractEstimator, "pacjax.estimators.Ridge()")
        self.rule = check.instance("rule", rule, AbstractRule, "pacjax.rules.Optimism()")
        self.estimator = rule.suited(estimator)

    def _pair(self) -> tuple[AbstractEstimator, AbstractRule]:
        return self.estimator, self.rule

    @classmethod
    def __subclasshook__(cls, other: type) -> Any:
        """A preset is a `Policy` too, though its fields are its settings and not its parts."""
        return True if cls is Policy and AbstractPair in other.__mro__ else NotImplemented


def model_of(policy: AbstractPolicy) -> AbstractAssumptions | None:
    return policy._model if isinstance(policy, AbstractPair) else None


@compiled
def _call(policy: AbstractPair, method: str, key: PRNGKeyArray, *arguments: Any) -> Any:
    return getattr(in_default_precision(policy), method)(plain_key(key), *arguments)


def _rules_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Apart from those that an estimator splits off `key`."""
    return folded_key(key, 2**31 - 1)


def _when(condition: Array, refresh: Callable[[State], State], state: State) -> State:
    return when(condition, lambda packed: packed.after(refresh, "A refresh"), Packed.of_state(state)).whole()

"""One seed of one policy on one market: how it starts, what it carries, and what is measured of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.batch_last import left_to_vmap
from pacjax.core.derivatives import forward_mode_only
from pacjax.core.numerics import Sum, in_default_precision, norm, strongly_typed, when
from pacjax.core.packing import Packed
from pacjax.core.parts import Sealed, foreign_parts, snapshot
from pacjax.core.random import fast_key, folded_key, plain_key
from pacjax.markets.base import AbstractMarket, AbstractSource, checked_optimum, first_state, standing
from pacjax.markets.quadratic import Optimum
from pacjax.markets.seller import Seller
from pacjax.pricing.limits import rising_at_limit, share_on_limit
from pacjax.pricing.policies.base import AbstractPolicy
from pacjax.simulation.demands import AbstractDemands, demands_of
from pacjax.simulation.run import Status
from pacjax.simulation.schedule import Steps
from pacjax.simulation.start import Page

T = TypeVar("T")

# A seed's market, its state and its shocks have streams of their own, so that all policies meet the same ones.
_STREAMS = _MARKET, _SHOCKS, _INIT, _POLICY, _HISTORY, _FIRST_STATE, _NEXT_STATE = range(7)


class Course(NamedTuple):
    """Of a market that changes: its state, the clairvoyant's revenue so far, and whether all of that is certified."""

    state: Packed
    best_revenue: Sum
    certified: Bool[Array, ""]


class Sales(NamedTuple):
    """The last step's mean demand, the revenue of one period at that demand, and all revenue so far."""

    demand: Float[Array, " products"]
    rate: Float[Array, ""]
    revenue: Sum


class Stretch(NamedTuple):
    """The last stretch that was played at once. A checkpoint may lie in any of its steps."""

    # After each step, as in `Progress`.
    prices: Float[Array, "steps products"]
    losses: Float[Array, " steps"]
    regrets: Sum
    sales: Sales | None
    # Its refresh waits until the checkpoints before its end are measured.
    awaits_refresh: Bool[Array, ""]


class Progress(NamedTuple):
    """What each step changes."""

    # The policy's.
    state: Packed
    price: Array
    # The regret of one period at that price.
    loss: Float[Array, ""]
    regret: Sum
    feasible: Bool[Array, ""]
    share_on_limit: Float[Array, " products"]
    course: Course | None
    sales: Sales | None
    stretch: Stretch | None = None

    def tallied(self, seller: Seller, price: Array, demand: Array, loss: Array, periods: Array) -> "Progress":
        """After so many `periods` at one price, each with this mean `demand` and this regret."""
        length, rate = periods.astype(loss.dtype), jnp.sum((price - seller.costs) * demand)
        return self._replace(
            price=price,
            loss=loss,
            # Were reverse mode refused only outside the loops, JAX would first work through all of them, at length.
            regret=self.regret.add(length * forward_mode_only(loss)),
            feasible=self.feasible & seller.prices.contains(price),
            share_on_limit=share_on_limit(self.share_on_limit, seller.prices.on_limit(price), length),
            sales=None if self.sales is None else Sales(demand, rate, self.sales.revenue.add(length * rate)),
        )


class Opening(NamedTuple):
    """What a seed has before it meets a policy."""

    # One for each stream.
    keys: PRNGKeyArray
    # None if all seeds share a market of the user's.
    market: Packed | None
    market_state: Packed
    # In the first period.
    optimum: Optimum

    @classmethod
    def of(cls, source: AbstractSource, key: PRNGKeyArray, seed: Int[Array, ""]) -> Self:
        # The seed is folded in, and then the stream. In a loop, the generator is compiled once.
        streams = jnp.arange(len(_STREAMS))
        keys = jax.lax.fori_loop(
            0,
            2,
            lambda turn, keys: jax.vmap(jax.random.fold_in)(keys, jnp.where(turn == 0, seed, streams)),
            jnp.broadcast_to(key, streams.shape),
        )
        market = source.market_for(keys[_MARKET])
        state = first_state(market, keys[_FIRST_STATE])
        # Each seed has a copy of a built-in market, so that one program serves it and any generator.
        own = None if market is source and foreign_parts(market) else strongly_typed(Packed.of(market.nameless()))
        return cls(keys, own, state, checked_optimum(standing(market, state.whole(), 0)))

    def policy_keys(self) -> Callable[[Steps], PRNGKeyArray]:
        """For any step, the keys of its price and of its update."""
        key = fast_key(self.keys[_POLICY])
        return lambda step: plain_key(jax.random.split(jax.random.fold_in(key, step.start)))

    def next_state_key(self, step: Steps) -> PRNGKeyArray:
        return folded_key(self.keys[_NEXT_STATE], step.start)


class Episode(NamedTuple):
    opening: Opening
    # With any logged history.
    horizon: Int[Array, ""]
    # The random numbers of the clock's stretch of steps.
    draws: Any
    progress: Progress


class Options(NamedTuple):
    known_baseline: bool = True
    record_coverage: bool = False
    record_demands: bool = False


class Experiment(Sealed):
    """What all seeds share."""

    # None if only the episodes need to know their markets.
    source: AbstractSource | None
    policy: AbstractPolicy
    options: Options = eqx.field(static=True)

    @classmethod
    def of(cls, source: AbstractSource, policy: Any, **options: Any) -> Self:
        """A built-in source is left out, so that programs do not depend on it."""
        check.instance("policy", policy, AbstractPolicy, "pacjax.policies.Greedy()")
        parts = in_default_precision((source if foreign_parts(source) else None, policy))
        return cls(snapshot(parts), *parts, Options(**{name: check.flag(name, x) for name, x in options.items()}))

    def told(self, seller: Seller) -> Seller:
        return seller if self.options.known_baseline or seller.baseline is None else seller.replace(baseline=None)

    def start(self, opening: Opening, horizon: Array) -> Episode:
        """The `horizon` counts any logged history."""
        market, keys, market_state = self.market_of(opening), opening.keys, opening.market_state
        seller = standing(market, market_state.whole(), 0).seller()
        state = self.policy.init(keys[_INIT], self.told(seller).replace(horizon=horizon))
        zero, zeros, yes = jnp.zeros(()), jnp.zeros(seller.n_products), jnp.ones((), bool)
        course = Course(market_state, Sum.of(zero), yes) if market.changes_over_time else None
        sales = Sales(zeros, zero, Sum.of(zero)) if self.options.record_demands else None
        progress = Progress(Packed.of_state(state), zeros, zero, Sum.of(zero), yes, zeros, course, sales)
        length = check.count("stretch_length", self.policy.stretch_length(self.told(seller)))
        if length > 1 and self.whole_holds(market):
            rows = jax.tree.map(
                lambda x: jnp.broadcast_to(x, (length, *x.shape)), (zeros, zero, progress.regret, sales)
            )
            progress = progress._replace(stretch=Stretch._make((*rows, ~yes)))
        return Episode(opening, horizon, self.demands(market, keys).nothing_drawn(), strongly_typed(progress))

    def replay(self, episode: Episode, page: Page) -> Episode:
        """Let the policy learn from one page of a logged history, and catch up if that is the last."""
        key = folded_key(episode.opening.keys[_HISTORY], page.number)

        def learn(state: Any) -> Any:
            return self.policy.learn_history(key, state, *page.rows)

        def catch_up(state: Packed) -> Packed:
            return state.after(functools.partial(self.policy.catch_up, key), "policy.catch_up")

        state = when(page.is_last, catch_up, episode.progress.state.after(learn, "policy.learn_history"))
        return episode._replace(progress=episode.progress._replace(state=state))

    def market_of(self, opening: Opening) -> Any:
        return self.source if opening.market is None else opening.market.whole()

    def whole_holds(self, market: AbstractMarket) -> bool:
        """Whether a hold is one step. If not, the policy is shown each of its periods."""
        return self.policy.learns_whole_holds and not market.changes_over_time

    def demands(self, market: AbstractMarket, keys: PRNGKeyArray) -> AbstractDemands:
        seller = None if market.changes_over_time else asking(market, market.seller)
        return demands_of(market, seller, keys[_SHOCKS], whole_holds=self.whole_holds(market))

    def measure(self, episode: Episode, periods: Int[Array, ""], checkpoint: Int[Array, ""]) -> dict[str, Array]:
        """What a checkpoint records, under the names of `Run`'s fields.

        So many `periods` are over, which is more than the `checkpoint` if that lies in a hold. Totals are linear there.
        """
        market, progress, state = self.market_of(episode.opening), episode.progress, episode.progress.state.whole()
        estimate, health = self.policy.estimate(state), self.policy.sampler_health(state)

        def at_checkpoint(total: Sum, rate: Array) -> Array:
            ahead = (periods - checkpoint).astype(rate.dtype)
            return jnp.where(ahead > 0, total.value - ahead * rate, total.value)

        record = {"regret": at_checkpoint(progress.regret, progress.loss), "prices": progress.price}
        if progress.course is None:
            best, certified = episode.opening.optimum
            record |= {"optimal_revenue": asking(market, lambda: market.revenue(best)), "certified": certified}
        else:
            market_state, best_revenue, certified = progress.course
            record |= {"optimal_revenue": best_revenue.value / periods.astype(float), "certified": certified}
            market = standing(market, market_state.whole(), periods)
        finite = jnp.isfinite(record["regret"])
        if estimate is not None:
            finite &= jnp.all(jnp.isfinite(estimate))
        if estimate is not None and jnp.shape(estimate) == (len(progress.price),) * 2:
            record["rising_at_limit"] = jnp.any(rising_at_limit(progress.share_on_limit, estimate))
            if (truth := asking(market, market.theta_to_estimate)) is not None:
                record["error"] = norm(estimate - truth)
        if health is not None:
            record |= {"acceptance": health.acceptance, "divergences": health.divergences}
        if (sales := progress.sales) is not None:
            record |= {"demands": sales.demand, "revenue": at_checkpoint(sales.revenue, sales.rate)}
        if self.options.record_coverage and market.theta_to_estimate() is not None:
            distance = asking(market, lambda: self.policy.distance_to_truth(state, market))
            record |= {} if distance is None else {"distance": distance}
        stuck = jnp.zeros((), bool) if health is None else health.stuck
        faults = [int(fault) for fault in (Status.NON_FINITE, Status.INFEASIBLE_PRICE, Status.STUCK)]
        return record | {"status": jnp.select([~finite, ~progress.feasible, stuck], faults, 0)}


def asking(market: AbstractMarket, question: Callable[[], T]) -> T:
    """The answer to a `question` that runs the market's code. That of a user's market is kept from any replay."""
    return left_to_vmap(question) if foreign_parts(market) else question()

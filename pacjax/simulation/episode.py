"""One seed of one policy on one market."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from pacjax import _checks as check
from pacjax._errors import InputError
from pacjax._numerics import Sum, norm, strongly_typed
from pacjax._random import fast_key
from pacjax.markets.market import AbstractMarket, Market
from pacjax.markets.quadratic import Optimum
from pacjax.markets.seller import Seller
from pacjax.pricing.policies.base import AbstractLearner, AbstractPolicy
from pacjax.simulation.run import Status

MarketSource = AbstractMarket | Callable[[PRNGKeyArray], AbstractMarket]

# A seed's market and shocks have streams of their own, so that all policies meet the same ones.
_MARKET, _SHOCKS, _INIT, _POLICY = range(4)
# Shocks are drawn for this many periods at once.
_STRETCH = 16


def market_key(key: PRNGKeyArray, seed: Array | int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, seed), _MARKET)


def drawn(source: MarketSource, key: PRNGKeyArray) -> AbstractMarket:
    if isinstance(source, AbstractMarket):
        return source
    return check.instance("What market(key) returns", source(key), AbstractMarket, "pacjax.Market(...)")


def told(seller: Seller, known_baseline: bool) -> Seller:
    return seller if known_baseline or seller.baseline is None else eqx.tree_at(lambda s: s.baseline, seller, None)


def _demands(market: AbstractMarket, key: PRNGKeyArray, begin: Array) -> Callable[[Array, Array], Array]:
    """Demand at a price in period `begin` + offset, exactly as `market.demand` gives it, from draws made in bulk."""
    keys = jax.vmap(lambda offset: jax.random.fold_in(key, begin + offset))(jnp.arange(_STRETCH))
    if type(market).demand is not AbstractMarket.demand:
        return lambda offset, price: market.demand(keys[offset], price)
    seller = market.seller()
    shocks = jax.vmap(lambda key: seller.noise.sample(key, seller.n_products))(keys)
    return lambda offset, price: market.expected_demand(price) + shocks[offset]


class Progress(NamedTuple):
    state: Any
    price: Array
    regret: Sum
    feasible: Bool[Array, ""]


class Episode(NamedTuple):
    key: PRNGKeyArray
    # None if all seeds share one market.
    market: AbstractMarket | None
    optimum: Optimum
    progress: Progress


class Experiment(eqx.Module):
    """What all seeds share."""

    source: MarketSource
    policy: AbstractPolicy
    known_baseline: bool = eqx.field(static=True)
    record_prices: bool = eqx.field(static=True)
    record_coverage: bool = eqx.field(static=True)

    def start(self, key: PRNGKeyArray, seed: Int[Array, ""]) -> Episode:
        market, key = drawn(self.source, market_key(key, seed)), jax.random.fold_in(key, seed)
        optimum = market.clairvoyant()
        state = self.policy.init(jax.random.fold_in(key, _INIT), told(market.seller(), self.known_baseline))
        progress = Progress(state, jnp.zeros_like(optimum.price), Sum.of(jnp.zeros(())), jnp.ones((), bool))
        return Episode(key, None if market is self.source else market, optimum, strongly_typed(progress))

    def _market_of(self, episode: Episode) -> AbstractMarket:
        return drawn(self.source, episode.key) if episode.market is None else episode.market

    def advance(self, episode: Episode, first: Int[Array, ""], last: Int[Array, ""]) -> Episode:
        """Play periods `first` to `last` − 1. The bounds are traced, so one compilation serves all."""
        market = self._market_of(episode)
        shocks_key, policy_key = jax.random.fold_in(episode.key, _SHOCKS), jax.random.fold_in(episode.key, _POLICY)
        if isinstance(self.policy, AbstractLearner):
            policy_key = fast_key(policy_key)

        def period(index: Array, progress: Progress, demand_at: Callable[[Array], Array]) -> Progress:
            price_key, update_key = jax.random.split(jax.random.fold_in(policy_key, index))
            price = jnp.asarray(self.policy.price(price_key, progress.state), progress.price.dtype)
            if price.shape != progress.price.shape:
                raise InputError(f"policy.price returned shape {price.shape}. It must be {progress.price.shape}.")
            return Progress(
                self.policy.update(update_key, progress.state, price, demand_at(price)),
                price,
                progress.regret.add(market.regret(price, episode.optimum.price)),
                progress.feasible & market.seller().prices.contains(price),
            )

        def stretch(number: Array, progress: Progress) -> Progress:
            # Stretches begin at fixed periods, so that no rounding depends on the checkpoints.
            begin = number * _STRETCH
            demand = _demands(market, shocks_key, begin)
            return jax.lax.fori_loop(
                jnp.maximum(first, begin),
                begin + jnp.minimum(last - begin, _STRETCH),
                lambda index, progress: period(index, progress, functools.partial(demand, index - begin)),
                progress,
            )

        progress = jax.lax.fori_loop(first // _STRETCH, -(-last // _STRETCH), stretch, episode.progress)
        return episode._replace(progress=progress)

    def measure(self, episode: Episode) -> dict[str, Array]:
        """What a checkpoint records, under the names of `Run`'s fields."""
        market, (state, price, regret, feasible) = self._market_of(episode), episode.progress
        estimate, health = self.policy.estimate(state), self.policy._health(state)
        best, certified = episode.optimum
        record = {"regret": regret.value, "optimal_revenue": market.revenue(best), "certified": certified}
        finite = jnp.isfinite(regret.value)
        if estimate is not None:
            finite &= jnp.all(jnp.isfinite(estimate))
            if isinstance(market, Market):
                record["error"] = norm(estimate - market.theta)
        if health is not None:
            record |= {"acceptance": health.acceptance, "divergences": health.divergences}
        if self.record_prices:
            record["prices"] = price
        if self.record_coverage and isinstance(market, Market):
            distance = self.policy._distance(state, market)
            record |= {} if distance is None else {"distance": distance}
        stuck = jnp.zeros((), bool) if health is None else health.stuck
        faults = [Status.NON_FINITE, Status.INFEASIBLE_PRICE, Status.STUCK]
        return record | {"status": jnp.select([~finite, ~feasible, stuck], [int(fault) for fault in faults], 0)}

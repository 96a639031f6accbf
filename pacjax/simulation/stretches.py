"""The period loop for a policy that chooses a stretch of prices at once.

Every stretch has the same number of rows, so nothing in it waits for the host, and demand and the statistics are
products of matrices. Rows after the one at which a refresh falls due are not played.

A cycle over columns cannot take in a stretch, so only priors that move in slots have them. A logged history is always
replayed by the stretch. Within one:

- Its length: at most half of the prices so far. It shrinks with a `refresh` below the default, and where its holds
  would span more than 2.5% of the history under optimism, or half of it under `ValueOfInformation`. That limit is never
  below one period for each of its prices. A short stretch costs as much as a full one, so the wait that `refresh` asks
  for is rounded to the nearest whole number of stretches, and is one at least.
- Optimism: V needs no demands, so each price climbs under a V that has gained the prices before it. All climb together,
  for `n_starts` × `n_steps` steps from random starts near the last price.
- `ValueOfInformation`: part of what the draws show as uncertainty is the chain's lag, so information counts for 0.7 of
  its worth.
- Averages over refreshes: `memory` is raised to the root of the number of prices.
- Retests of limits: only the first price makes them.
- A checkpoint inside it: `error` is from before its refresh. `distance` has the V of the stretch's end.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from pacjax.core import checks as check
from pacjax.core.derivatives import forward_mode_only
from pacjax.core.numerics import Sum, least_in_batch
from pacjax.markets.seller import Seller
from pacjax.pricing.limits import share_after_holds
from pacjax.simulation.episode import Episode, Experiment, Progress, Sales, Stretch, asking
from pacjax.simulation.schedule import Clock, Schedule

Position = tuple[Clock, Progress]


def advance(
    experiment: Experiment, schedule: Schedule, clock: Clock, episode: Episode, stop: Array
) -> tuple[Clock, Episode]:
    """Play on until at least `stop` periods are over. No stretch is cut short there, so the stops change no result."""

    def awaits_refresh(position: Position) -> Array:
        clock, progress = position
        assert progress.stretch is not None
        return (least_in_batch(progress.stretch.awaits_refresh.astype(int)) > 0) & (clock.periods <= stop)

    def may_play(position: Position) -> Array:
        return (position[0].periods < stop) & ~awaits_refresh(position)

    def play(position: Position) -> Position:
        return _play(experiment, schedule, position[0], episode._replace(progress=position[1]))

    def refresh(position: Position) -> Position:
        clock, progress = position
        assert progress.stretch is not None
        key = episode.opening.policy_keys()(clock.steps.at(clock.played - 1))[1]
        with jax.named_scope("refresh"):
            state = experiment.policy.refresh_after_stretch(key, progress.state.whole())
        stretch = progress.stretch._replace(awaits_refresh=jnp.zeros((), bool))
        return clock, progress._replace(
            state=progress.state.replaced(state, "policy.refresh_after_stretch"), stretch=stretch
        )

    def turn(position: Position) -> Position:
        # Each loop runs once at most. Unlike a branch, a loop updates the matrices where they lie.
        with jax.named_scope("plain_steps"):
            position = jax.lax.while_loop(may_play, play, position)
        return jax.lax.while_loop(awaits_refresh, refresh, position)

    clock, progress = jax.lax.while_loop(
        lambda position: may_play(position) | awaits_refresh(position), turn, (clock, episode.progress)
    )
    return clock, episode._replace(progress=progress)


def _play(experiment: Experiment, schedule: Schedule, clock: Clock, episode: Episode) -> Position:
    (opening, _, draws, progress), policy = episode, experiment.policy
    market, state, last = experiment.market_of(opening), progress.state.whole(), progress.stretch
    demands, clock = experiment.demands(market, opening.keys), schedule.next_stretch(clock, whole_holds=True)
    seller, steps = demands.seller, clock.steps
    assert seller is not None
    assert last is not None
    clock = clock._replace(played=clock.steps_until(schedule.horizon, *policy.wait_for_refresh(state)))
    played = jnp.arange(len(steps.end)) < clock.played
    periods, keys = jnp.where(played, steps.end - steps.start, 0), jax.vmap(opening.policy_keys())(steps)

    prices = check.returned("policy.price_stretch", policy.price_stretch(keys[:, 0], state, periods), last.prices)
    prices = jnp.where(played[:, None], prices, prices[:1])
    # A market that draws each period of a hold need not do so for those that are not played.
    steps = steps._replace(end=steps.start + jnp.maximum(periods, 1))
    drawn = demands.of_steps(demands.draw(steps, draws))
    sold = asking(market, lambda: jax.vmap(lambda *row: demands.mean_demand(market, *row))(drawn, steps, prices))
    losses = asking(market, lambda: jax.vmap(lambda price: market.regret(price, opening.optimum.price))(prices))
    losses = check.returned("market.regret", losses, last.losses)
    state = policy.record_stretch(keys[:, 1], state, prices, sold, periods)

    progress, regrets, sales = _tallied(progress, seller, prices, sold, losses, periods)
    progress = progress._replace(
        state=progress.state.replaced(state, "policy.record_stretch"),
        stretch=Stretch(prices, losses, regrets, sales, jnp.ones((), bool)),
    )
    return clock, _after_step(progress, clock.played - 1)


def _tallied(
    progress: Progress, seller: Seller, prices: Array, sold: Array, losses: Array, periods: Array
) -> tuple[Progress, Sum, Sales | None]:
    """As `Progress.tallied` for each row in turn, by running sums. Also gives the regret and the sales after each."""
    lengths, rates = periods.astype(losses.dtype), jnp.sum((prices - seller.costs[None]) * sold, axis=1)

    def after_each(total: Sum, rates: Array) -> Sum:
        return total.add(jnp.cumsum(lengths * rates))

    regrets = after_each(progress.regret, forward_mode_only(losses))
    sales = None if progress.sales is None else Sales(sold, rates, after_each(progress.sales.revenue, rates))
    share = share_after_holds(progress.share_on_limit, jax.vmap(seller.prices.on_limit)(prices), lengths)
    feasible = progress.feasible & jnp.all(jax.vmap(seller.prices.contains)(prices))
    return progress._replace(feasible=feasible, share_on_limit=share), regrets, sales


def _after_step(progress: Progress, number: Array) -> Progress:
    assert progress.stretch is not None
    price, loss, regret, sales = jax.tree.map(lambda rows: rows[number], progress.stretch[:4])
    return progress._replace(price=price, loss=loss, regret=regret, sales=sales)


def rewound(clock: Clock, episode: Episode, checkpoint: Int[Array, ""]) -> tuple[Episode, Int[Array, ""]]:
    """With the tallies of the step that holds the `checkpoint`, and how many periods were over after that step."""
    number = jnp.argmax(clock.steps.end >= checkpoint)
    return episode._replace(progress=_after_step(episode.progress, number)), clock.steps.end[number]

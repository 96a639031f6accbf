"""The compiled programs of a run. Each takes only what it needs, so that other runs can use it too."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pacjax.core.compilation import (
    compiled,
    compiled_for_brief_use,
    compiled_for_short_run,
    compiled_for_size,
    compiled_for_speed,
)
from pacjax.core.derivatives import forward_mode_only
from pacjax.markets.base import AbstractSource
from pacjax.simulation import steps, stretches
from pacjax.simulation.batching import Batching
from pacjax.simulation.episode import Episode, Experiment, Opening
from pacjax.simulation.schedule import Clock, Schedule
from pacjax.simulation.start import Page

Records = dict[str, Any]

# Of these, only the value at the horizon is kept.
_FINAL = ("status", "certified", "optimal_revenue", "rising_at_limit")


class Block(NamedTuple):
    """The episodes of several seeds, and the one clock that they share."""

    clock: Clock
    episodes: Episode

    def arranged(self, batching: Batching) -> "Block":
        return self._replace(episodes=batching.arranged(self.episodes))


def _open(source: AbstractSource, key: PRNGKeyArray, seeds: Any) -> Opening:
    return jax.vmap(lambda seed: Opening.of(source, key, seed))(seeds)


_open_few, _open_many = compiled_for_brief_use(_open), compiled(_open)


@compiled_for_brief_use
def _start(experiment: Experiment, openings: Opening, horizon: Any) -> Block:
    episodes = jax.vmap(lambda opening: experiment.start(opening, horizon))(openings)
    stretch = episodes.progress.stretch
    return Block(Clock.at_start() if stretch is None else Clock.at_start(stretch.losses.shape[1]), episodes)


def start_block(
    source: AbstractSource,
    experiment: Experiment,
    key: PRNGKeyArray,
    seeds: Any,
    horizon: Any,
    *,
    is_small: bool = False,
) -> Block:
    """All policies share the program that draws the markets and finds their best prices."""
    return _start(experiment, (_open_few if is_small else _open_many)(source, key, seeds), horizon)


@compiled
def replay_page(experiment: Experiment, block: Block, page: Page) -> Block:
    return block._replace(episodes=jax.vmap(lambda episode: experiment.replay(episode, page))(block.episodes))


def _advance(orders: tuple[Experiment, Schedule, Any, Batching], block: Block) -> tuple[Block, Records]:
    experiment, schedule, stops, batching = orders

    def measure(clock: Clock, episode: Episode, stop: Array) -> Records:
        if episode.progress.stretch is None:
            return experiment.measure(episode, clock.periods, stop)
        return experiment.measure(*stretches.rewound(clock, episode, stop), stop)

    def leg(number: Array, carry: tuple[tuple[Clock, Episode], Records]) -> tuple[tuple[Clock, Episode], Records]:
        ((clock, episode), records), stop = carry, jnp.asarray(stops)[number]
        advance = steps.advance if episode.progress.stretch is None else stretches.advance
        clock, episode = advance(experiment, schedule, clock, episode, stop)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return (clock, episode), jax.tree.map(write, records, measure(clock, episode, stop))

    def play(episode: Episode) -> tuple[tuple[Clock, Episode], Records]:
        shapes = jax.eval_shape(lambda: measure(block.clock, episode, stops[0]))
        blank = {name: jnp.zeros((len(stops), *x.shape), x.dtype) for name, x in shapes.items()}
        n_legs = 1 + jnp.sum(stops < stops[-1], dtype="uint32")
        return jax.lax.fori_loop(jnp.zeros_like(n_legs), n_legs, leg, ((block.clock, episode), blank))

    (clocks, episodes), records = batching.map(play, block.episodes)
    clock = jax.tree.map(lambda alike: jax.lax.index_in_dim(alike, 0, batching.axis, keepdims=False), clocks)
    return Block(clock, episodes), records


_advance_plainly = compiled(_advance)
_advance_soon, _advance_fast = compiled_for_short_run(_advance), compiled_for_speed(_advance)
_advance_in_place = compiled_for_size(_advance)


def advance_block(
    experiment: Experiment,
    schedule: Schedule,
    block: Block,
    stops: Any,
    batching: Batching = Batching.SEEDS_FIRST,
    *,
    is_short: bool = False,
) -> tuple[Block, Records]:
    """Play to each of `stops` in turn, with a record of each seed at each. A short run's program compiles sooner.

    The last stop may be repeated to fill the array. Repeats cost nothing, and their records are blank.
    The block must be `arranged` for the `batching`, as the records are. One `IN_PLACE` cannot be used again.
    """
    programs = {Batching.SEEDS_FIRST: _advance_plainly, Batching.IN_PLACE: _advance_in_place}
    play = programs.get(batching, _advance_soon if is_short else _advance_fast)
    return play((experiment, schedule, stops, batching), block)


def kept(records: Records) -> Records:
    return {name: x[:, -1] if name in _FINAL else x for name, x in records.items()}


@compiled
def play_in_turn(
    source: AbstractSource,
    experiment: Experiment,
    schedule: Schedule,
    key: PRNGKeyArray,
    blocks: Any,
    horizon: Any,
    pages: Page | None,
    stops: Any,
    keep_state: bool,
) -> Records:
    """Whole runs of the `blocks`, each a row of seeds, as one computation."""

    def play(seeds: Array) -> Records:
        block = start_block(source, experiment, key, seeds, horizon)
        if pages is not None:
            block, _ = jax.lax.scan(lambda block, page: (replay_page(experiment, block, page), None), block, pages)
        block, records = advance_block(experiment, schedule, block, stops)
        return kept(records) | ({"state": block.episodes.progress.state} if keep_state else {})

    return forward_mode_only(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(play, blocks)))

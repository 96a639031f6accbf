"""A Gibbs cycle over the links of a sparse Θ, in all rows at once.

Each row deals its links into a few more slots than it has links, in a random order. A move empties one slot, and
refills it from all columns or leaves it empty, with the own-price slope integrated out. So a link can jump to a column
whose price moved with its own, and a cycle costs O(N²) for each slot.

The number of slots M is drawn given the number of links k, with a chance g(M | k). A row with its slots then has the
weight p(links) g(M | k) (M − k)! / M!, and the moves are Gibbs's for that. Summing the slots out gives p back, with no
limit on k.

M is k plus 0 to 2 + ⌊k/2⌋, and at least 5. The values of up to 6 links, taken at random, are drawn together. Then as
many slots move as a row has on average, or all but 5 of the longest row's if that is more: the last moves would serve
few rows, but a hub needs most of its own. A row whose links new data have shown to be far worse than none starts again
without them, which under the posterior has a chance below e⁻⁴⁰.

Slots serve from 200 products on, after any stretch, and from 48 on a fixed history or in a quiet market. A rescaling,
the printed prior, and a fit whose products have their own periods or controls keep the cycle over columns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from pacjax.core.numerics import select, when
from pacjax.core.platforms import by_platform, set_apart
from pacjax.core.random import open_uniform
from pacjax.inference.conditionals.entry import Cycled
from pacjax.inference.conditionals.sparse_rows import SparsePrior, SparseRows, Unexplained
from pacjax.inference.conditionals.tables import (
    Rows,
    Table,
    added_to_entries,
    choose,
    entries,
    largest_or_zero,
    powers_of_two,
    rows_of,
    with_entries,
)
from pacjax.inference.data.likelihood import Arrival, Likelihood, Matrix

T = TypeVar("T")

_FEWEST_PRODUCTS, _MID_SIZED, _FEWEST_SLOTS = 200, 48, 5
# A market is quiet if doubling a price is guessed to move a typical demand by more than this many times its noise.
_QUIET = 4.0
# The values of so many links are first drawn together. Else a new link would make up for what is stale in an old one,
# and in a policy such errors can feed on each other.
_JOINT_LINKS = 6
_HOPELESS = 40.0
# An entry is free to be chosen, is a link whose slot has yet to move, or is neither.
_FREE, _WAITING, _MOVED = range(3)
# An accelerator waits for the host at each turn of a loop of unknown length, so there one turn takes so many slots.
SLOTS_A_TURN = 4
# On a CPU, rows with like numbers of slots move together, in groups of about this many entries. A group stays in the
# cache, and one hub does not make all other rows wait for its moves.
_GROUP_ENTRIES, _FEWEST_ROWS = 2**17, 64


def serves(likelihood: Likelihood, step_fraction: Array | None) -> bool:
    """Whether to use slots. Rows must share their scatter, and a cycle can be no proposal.

    In a small network a cycle over columns costs less, and is enough where one follows every price. On a fixed
    history the better mixing pays sooner.
    """
    fewest = {Arrival.BY_THE_PRICE: _FEWEST_PRODUCTS, Arrival.BY_THE_STRETCH: 1, Arrival.ALL_AT_ONCE: _MID_SIZED}
    return _may_serve(likelihood, step_fraction, fewest[likelihood.arrival])


def where_needed(
    likelihood: Likelihood, step_fraction: Array | None, signal_to_noise: Array, move: Callable[[T], T], state: T
) -> T:
    """Make a `move` in slots before a cycle over columns: if slots serve, or in a quiet market that is not small.

    There one price says so much that the first columns would make up for all that is new with false links. Moves of one
    entry cannot undo those, since each link then leans on the others.
    """
    if serves(likelihood, step_fraction):
        return move(state)
    return when(signal_to_noise > _QUIET, move, state) if _may_serve(likelihood, step_fraction, _MID_SIZED) else state


def _may_serve(likelihood: Likelihood, step_fraction: Array | None, fewest_products: int) -> bool:
    return len(likelihood.mean) >= fewest_products and not likelihood.per_row and step_fraction is None


def cycle(
    key: PRNGKeyArray,
    likelihood: Likelihood,
    theta: Matrix,
    linked: Bool[Array, "products products"],
    prior: SparsePrior,
) -> Cycled:
    """Deal the links into slots, move those, and then the diagonal. That of `linked` stays as it is."""
    (count_key, rows_key), n_products = jax.random.split(key), len(theta)
    links = jnp.sum(linked, axis=1) - jnp.diag(linked)
    n_slots = jnp.maximum(links + jax.random.randint(count_key, links.shape, 0, _spare_choices(links)), _FEWEST_SLOTS)

    def cycled(key: PRNGKeyArray, rows: Rows, now: Cycled, slots_a_turn: int = 1) -> Cycled:
        regression = SparseRows.of(likelihood, prior, rows)
        theta, linked, slots = (rows_of(each, rows) for each in (now.theta, now.chose_second, n_slots))
        return _cycle_rows(key, regression, prior, theta, linked, slots, slots_a_turn)

    def at_once(start: Cycled, slots_a_turn: int = SLOTS_A_TURN) -> Cycled:
        return cycled(rows_key, jnp.arange(n_products), start, slots_a_turn)

    def in_groups(start: Cycled) -> Cycled:
        n_groups = math.ceil(n_products / max(_GROUP_ENTRIES // n_products, _FEWEST_ROWS))
        if n_groups == 1:
            return at_once(start, 1)

        def group(now: Cycled, inputs: tuple[PRNGKeyArray, Rows]) -> tuple[Cycled, None]:
            key, rows = inputs
            moved = cycled(key, jnp.minimum(rows, n_products - 1), now)
            return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), now, moved), None

        # Rows past the last one fill the first group, and are dropped.
        order = jnp.pad(jnp.argsort(n_slots), (-n_products % n_groups, 0), constant_values=n_products)
        return jax.lax.scan(group, start, (jax.random.split(rows_key, n_groups), order.reshape(n_groups, -1)))[0]

    return by_platform(Cycled(theta, linked, jnp.zeros_like(theta)), cpu=in_groups, default=at_once)


def _spare_choices(links: Array) -> Array:
    """A row has fewer spare slots than this, each number as likely, but `_FEWEST_SLOTS` in all. So hubs grow fast."""
    return 3 + links // 2


def _chance_of_slots(n_slots: Array, links: Array) -> Array:
    """g(M | k), for M ≥ k."""
    choices, spare = _spare_choices(links), n_slots - links
    return jnp.where(n_slots == _FEWEST_SLOTS, jnp.minimum(spare + 1, choices), spare < choices) / choices


class _Dealt(NamedTuple):
    """Some rows with their links in slots. An empty slot holds the row's own column, with a value of 0."""

    # Without the diagonal.
    theta: Table
    status: Array
    n_slots: Rows
    # For each row and slot, the column less the row's own.
    offsets: Int[Array, "rows slots"]
    # The same for the links whose values are drawn together.
    joint: Int[Array, "rows links"]
    # False for a row that starts again, all of whose slots are then empty.
    keeps: Bool[Array, " rows"]
    links: Rows
    left: Unexplained


def _cycle_rows(
    key: PRNGKeyArray,
    regression: SparseRows,
    prior: SparsePrior,
    theta: Table,
    linked: Array,
    n_slots: Rows,
    slots_a_turn: int,
) -> Cycled:
    (deal_key, joint_key, move_key, own_key), own = jax.random.split(key, 4), regression.rows
    is_own, slab = own[:, None] == jnp.arange(theta.shape[1])[None], prior.slab(own)
    cross_effects = jnp.where(is_own, 0.0, theta), linked & ~is_own
    dealt = _deal(deal_key, regression, prior, *cross_effects, n_slots, slots_a_turn)
    dealt = _redraw_values(joint_key, regression, slab, dealt)
    theta, is_link, estimate = _move(move_key, regression, prior, slab, dealt, slots_a_turn)
    mean, spread = regression.own_given(theta)
    return Cycled(
        with_entries(theta, own, mean + spread * jax.random.normal(own_key, own.shape)),
        jnp.where(is_own, linked, is_link),
        with_entries(estimate, own, regression.own_given(estimate)[0]),
    )


def _deal(
    key: PRNGKeyArray,
    regression: SparseRows,
    prior: SparsePrior,
    theta: Table,
    linked: Array,
    n_slots: Rows,
    slots_a_turn: int,
) -> _Dealt:
    likelihood, own, n_columns = regression.whole, regression.rows, theta.shape[1]
    columns = jnp.where(linked, jnp.arange(n_columns, dtype=own.dtype)[None], n_columns)
    links = jnp.sum(columns < n_columns, axis=1, dtype=n_slots.dtype)

    def deal(number: Array, carry: tuple) -> tuple:
        """Fisher and Yates's shuffle, with the gaps already dealt: a link takes a random place of those so far."""
        offsets, joint, last, left = carry
        last = jnp.min(jnp.where(columns > last[:, None], columns, n_columns), axis=1)
        column, slot = jnp.where(last < n_columns, last, own), n_slots - links + number
        uniform = set_apart(open_uniform(jax.random.fold_in(key, number), own.shape))
        place = jnp.where(number < links, _any_up_to(slot, uniform), slot)
        offsets = with_entries(with_entries(offsets, slot, entries(offsets, place)), place, column - own)
        # Reservoir sampling. Any choice that ignores the values is valid, so the same random number serves.
        place = jnp.where(number < _JOINT_LINKS, number, _any_up_to(number, uniform))
        takes_place = (place[:, None] == jnp.arange(_JOINT_LINKS)[None]) & (number < links)[:, None]
        joint = jnp.where(takes_place, (column - own)[:, None], joint)
        return offsets, joint, last, left.less(likelihood, column, entries(theta, column))

    # Room for the most gaps and links that a row can have, and for a last turn that goes too far.
    most_slots = 3 * n_columns // 2 + _FEWEST_SLOTS + SLOTS_A_TURN
    empty = (jnp.zeros((len(own), width), own.dtype) for width in (most_slots, _JOINT_LINKS))
    data = Unexplained(rows_of(likelihood.cross, own), rows_of(likelihood.target, own))
    offsets, joint, _, left = _each_slot(jnp.max(links), slots_a_turn, deal, (*empty, jnp.full_like(own, -1), data))

    # In a policy, new data can show a row's links to be far worse than none. Gibbs's moves would make up for them with
    # ever larger ones, so such a row starts again. Under the posterior the chance of that is below exp(−_HOPELESS).
    gain = jnp.sum(theta * (regression.slopes(data) + regression.slopes(left)), axis=1) / 2
    keeps = ~(gain < -_HOPELESS - n_columns * jax.nn.softplus(prior.log_odds))
    afresh = jnp.zeros_like(theta), jnp.zeros_like(links), data, jnp.full_like(n_slots, _FEWEST_SLOTS)
    theta, links, left, n_slots = jax.vmap(select)(keeps, (theta, links, left, n_slots), afresh)
    status = jnp.where(columns < n_columns * keeps[:, None], _WAITING, _FREE).astype("int8")
    return _Dealt(theta, with_entries(status, own, _MOVED), n_slots, offsets, joint, keeps, links, left)


def _any_up_to(last: Array, uniform: Array) -> Array:
    """A whole number from 0 to `last`, each as likely."""
    return jnp.minimum((uniform * (last + 1).astype(uniform.dtype)).astype(last.dtype), last)


def _redraw_values(key: PRNGKeyArray, regression: SparseRows, slab: Table, dealt: _Dealt) -> _Dealt:
    """Those of the `joint` links, all together."""
    joint = regression.rows[None] + dealt.keeps[None] * dealt.joint.T
    steps, left = regression.joint_step(key, dealt.left, joint, entries(dealt.theta, joint), slab), dealt.left
    for columns, values in zip(joint, steps, strict=True):
        left = left.less(regression.whole, columns, values)
    return dealt._replace(theta=added_to_entries(dealt.theta, joint, steps), left=left)


def _move(
    key: PRNGKeyArray, regression: SparseRows, prior: SparsePrior, slab: Table, dealt: _Dealt, slots_a_turn: int
) -> tuple[Table, Array, Table]:
    """Empty and refill the slots in turn. Gives the cross effects, which of them are links, and their estimate."""
    own, n_slots, occam = regression.rows, dealt.n_slots, 1 / (1 + slab * regression.curvature)
    variance, odds = slab * occam, jnp.exp(prior.log_odds) * jnp.sqrt(occam)
    # No move changes a number of slots, so the posterior is the same however those decide how many are moved.
    n_moves = jnp.maximum(-(-jnp.sum(n_slots) // len(own)), jnp.max(n_slots) - _FEWEST_SLOTS)

    def move(slot: Array, carry: tuple) -> tuple:
        """Each link is in one slot, which moves once at most. So `dealt` is only read, and `moved` only written."""
        moved, status, links, slopes, last_refill, estimate = carry
        uniforms = open_uniform(jax.random.fold_in(key, slot), (3, len(own)))
        is_moved = slot < jnp.minimum(n_slots, n_moves)
        old = own + (dealt.keeps & is_moved) * dealt.offsets[:, slot]
        slopes = regression.slopes_after(slopes, last_refill, (old, -entries(dealt.theta, old)))
        status, others = with_entries(status, old, jnp.where(old == own, _MOVED, _FREE)), links - (old != own)

        # Each is the logarithm to base 2 of a ratio of likelihoods.
        fits = jnp.where(status == _FREE, slopes**2 * (variance / math.log(4)), -jnp.inf)
        top = largest_or_zero(fits)
        weights = powers_of_two(fits - top[:, None]) * odds
        empty = (n_slots - others) * _chance_of_slots(n_slots, others) / _chance_of_slots(n_slots, others + 1)
        new, total = choose(weights, uniforms, jnp.where(is_moved, empty * jnp.exp2(-top), jnp.inf), own)

        width, normal = entries(variance, new), math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[2] - 1)
        value = jnp.where(new == own, 0.0, entries(slopes, new) * width + jnp.sqrt(width) * normal)
        moved, status = with_entries(moved, new, value), with_entries(status, new, _MOVED)
        estimate += weights * slopes * (1 / total)[:, None]
        return moved, status, others + (new != own), slopes, (new, value), estimate

    zeros = jnp.zeros_like(dealt.theta)
    start = zeros, dealt.status, dealt.links, regression.slopes(dealt.left), (own, zeros[:, 0]), zeros
    moved, status, *_, estimate = _each_slot(n_moves, slots_a_turn, move, start)
    unmoved = jnp.where(status == _WAITING, dealt.theta, 0.0)
    return moved + unmoved, status != _FREE, estimate * variance + unmoved


def _each_slot(n_slots: Array, slots_a_turn: int, step: Callable[[Array, tuple], tuple], start: tuple) -> tuple:
    """Its length is known only when it runs, since no limit on the links may change the posterior.

    The last turn may go past `n_slots`, where a step does nothing.
    """

    def turn(number: Array, carry: tuple) -> tuple:
        return jax.lax.fori_loop(
            0, slots_a_turn, lambda k, carry: step(number * slots_a_turn + k, carry), carry, unroll=True
        )

    with jax.named_scope("slots"):
        return jax.lax.fori_loop(0, -(-n_slots // slots_a_turn), step if slots_a_turn == 1 else turn, start)

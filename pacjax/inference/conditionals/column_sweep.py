"""A Gibbs sweep over the entries of Θ that also chooses each entry's prior variance.

Rows are independent, so a column is updated in all rows at once, and a sweep costs O(N³).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logit
from jaxtyping import Array, Bool, PRNGKeyArray

from pacjax._numerics import divide, with_diagonal
from pacjax._random import open_uniform
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector

# With a sign constraint, this share of rows moves without its own-price entry. Moves that drag
# the own-price entry are all refused when the data press it against zero.
_UNSHEARED_SHARE = 0.25


class TwoVariances(NamedTuple):
    """Two prior variances for each entry, the log odds of the second, and whether it holds now."""

    first: Array
    second: Array
    log_odds: Array
    current: Array


class Swept(NamedTuple):
    theta: Matrix
    chose_second: Bool[Array, "products products"]
    estimate: Matrix


def sweep(
    key: PRNGKeyArray,
    likelihood: Likelihood,
    theta: Matrix,
    own_mean: Vector,
    choice: TwoVariances,
    sign: int,
    step_fraction: Array | None,
) -> Swept:
    """Update every cross entry and then the diagonal.

    Cross entries have prior mean 0. If `sign` is not 0, the diagonal is half-normal with that sign.
    With `step_fraction`, that share of entries is updated, in an order that is reversed half the time.
    """
    draw_key, pick_key, own_key, shear_key, subset_key, order_key = jax.random.split(key, 6)
    n_products = len(theta)
    # Drawn as one long row, which fills a processor's vectors better than many short ones.
    thresholds = logit(open_uniform(pick_key, (theta.size,))).reshape(theta.shape)
    chosen = jnp.ones(theta.shape, bool)
    if step_fraction is not None:
        chosen = jax.random.uniform(subset_key, theta.shape) < step_fraction
    sheared = jax.random.uniform(shear_key, (n_products,)) >= _UNSHEARED_SHARE if sign else True

    def own(state: Swept, enabled: Array | bool) -> Swept:
        noise = open_uniform(own_key, (n_products,)), jnp.diag(thresholds)
        options = jax.tree.map(jnp.diag, choice)
        return _own_step(likelihood, state, own_mean, options, sign, noise, jnp.diag(chosen) & enabled)

    def cross(state: Swept, backwards: Array | bool) -> Swept:
        normals, enabled = jax.random.normal(draw_key, (theta.size,)), with_diagonal(chosen, False)
        return _cross_steps(likelihood, state, own_mean, choice, sign, normals, thresholds, enabled, sheared, backwards)

    start = Swept(theta, choice.current, theta)
    if step_fraction is None:
        return own(cross(start, False), True)
    backwards = jax.random.bernoulli(order_key)
    return own(cross(own(start, backwards), backwards), ~backwards)


def _narrow(curvature: Array, variance: Array) -> tuple[Array, Array]:
    """The new variance v of x ∼ N(0, variance) under exp(slope x − curvature x² / 2), and the Occam factor's log.

    The mean is slope × v, and the slope adds slope² v / 2 to the log evidence.
    """
    ratio = 1 + variance * curvature
    return variance / ratio, -jnp.log(ratio) / 2


class _Conditional(NamedTuple):
    """All of an entry's conditional distribution but its slope, which depends on the entries before it."""

    first: Array  # the variance under each choice
    second: Array
    log_odds: Array  # at a slope of 0

    def log_odds_at(self, slope: Array) -> Array:
        return self.log_odds + slope**2 * (self.second - self.first) / 2

    def draw(self, slope: Array, normal: Array, threshold: Array) -> Array:
        variance = jnp.where(threshold < self.log_odds_at(slope), self.second, self.first)
        return slope * variance + normal * jnp.sqrt(variance)

    def mean(self, slope: Array) -> Array:
        return slope * (self.first + jax.nn.sigmoid(self.log_odds_at(slope)) * (self.second - self.first))


def _conditional(curvature: Array, choice: TwoVariances) -> _Conditional:
    (first, occam_1), (second, occam_2) = _narrow(curvature, choice.first), _narrow(curvature, choice.second)
    return _Conditional(first, second, choice.log_odds + occam_2 - occam_1)


def _cross_steps(
    likelihood: Likelihood,
    state: Swept,
    own_mean: Vector,
    choice: TwoVariances,
    sign: int,
    normals: Array,
    thresholds: Matrix,
    enabled: Array,
    sheared: Array | bool,
    backwards: Array | bool,
) -> Swept:
    """Move each entry along e_j − ρ e_own, which amounts to integrating out the own-price entry.

    Matrices here are transposed, so that a column is contiguous. The loop over columns holds only
    what depends on earlier columns: everything else is computed for all at once, before or after it.
    """
    scatter, weight, variance, theta = likelihood.scatter, likelihood.weight, likelihood.variance, state.theta
    own_variance = jnp.diag(jnp.where(state.chose_second, choice.second, choice.first))
    own_precision, own_scatter = divide(1.0, own_variance), jnp.diag(scatter)
    sheared = (own_variance > 0) & sheared

    def geometry(column: Vector, column_scatter: Array, mean: Array) -> tuple[Vector, Vector, Vector]:
        shear, along = likelihood.shear(jnp.where(sheared, own_precision, 1.0), column, mean)
        shear, along = jnp.where(sheared, shear, 0.0), jnp.where(sheared, along, mean)
        spread = jnp.maximum(column_scatter - 2 * shear * column + shear**2 * own_scatter, 0.0)
        return shear, along, (spread + weight * along**2) / variance + shear**2 * own_precision

    shear, along, curvature = jax.vmap(geometry)(scatter, own_scatter, likelihood.mean)
    conditional = _conditional(curvature, jax.tree.map(jnp.transpose, choice))
    old, enabled = with_diagonal(theta.T, 0.0), enabled.T
    resting = likelihood.cross.T / variance[None] + curvature * old

    def update(carry: tuple, inputs: tuple) -> tuple[Any, Any]:
        columns, own, own_slope, residual = carry
        index, column_scatter, shear, along, resting, old, conditional, threshold, active = inputs
        slope = weight * residual * along - column_scatter @ columns - own * column_scatter - shear * own_slope
        slope = resting + slope / variance + shear * (own - own_mean) * own_precision
        normal = jax.lax.dynamic_slice_in_dim(normals, index * len(old), len(old))
        new = conditional.draw(slope, normal, threshold)
        if sign:
            active &= ~sheared | (sign * (own - shear * (new - old)) > 0)
        kept = jnp.where(active, new, old)
        columns, step = jax.lax.dynamic_update_index_in_dim(columns, kept, index, 0), kept - old
        own_slope -= step * (column_scatter - shear * own_scatter)
        carry = columns, own - shear * step, own_slope, residual - step * along
        return carry, (slope, (new, active) if sign else None)

    def ordered(tree: tuple) -> tuple:
        return tree if backwards is False else jax.tree.map(lambda x: jnp.where(backwards, x[::-1], x), tree)

    start = old, jnp.diag(theta), _own_slope(likelihood, theta), likelihood.residual(theta)
    # Unsigned, so that indexing needs no check for negative values.
    indices = jnp.arange(len(theta), dtype=jnp.uint32)
    inputs = indices, scatter, shear, along, resting, old, conditional, thresholds, enabled
    (columns, own, _, _), outputs = jax.lax.scan(update, start, ordered(inputs))
    slope, proposals = ordered(outputs)
    proposed, moved = proposals or (columns, enabled)
    second = jnp.where(moved.T, (thresholds < conditional.log_odds_at(slope)).T, state.chose_second)
    # The proposal's mean less the proposal has mean 0, and cancels most of the draw's noise.
    correction = jnp.where(enabled, conditional.mean(slope) - proposed, 0.0)
    theta = with_diagonal(columns.T, own)
    return Swept(theta, second, theta + with_diagonal(correction.T, -jnp.sum(shear * correction, axis=0)))


def _own_slope(likelihood: Likelihood, theta: Matrix) -> Vector:
    return jnp.diag(likelihood.cross) - jnp.sum(theta * likelihood.scatter, axis=1)


def _own_step(
    likelihood: Likelihood,
    state: Swept,
    own_mean: Vector,
    options: TwoVariances,
    sign: int,
    noise: tuple[Vector, Vector],
    active: Array,
) -> Swept:
    """Draw the diagonal given the rest. A diagonal that may leave the support has prior mean 0."""
    uniform, threshold = noise
    old = jnp.diag(state.theta)
    pull = likelihood.weight * likelihood.mean
    curvature = (jnp.diag(likelihood.scatter) + pull * likelihood.mean) / likelihood.variance
    slope = (_own_slope(likelihood, state.theta) + pull * likelihood.residual(state.theta)) / likelihood.variance
    slope += curvature * (old - own_mean)

    def candidate(prior_variance: Vector) -> tuple[Vector, Vector, Vector]:
        variance, evidence = _narrow(curvature, prior_variance)
        mean, spread, evidence = slope * variance, jnp.sqrt(variance), evidence + slope**2 * variance / 2
        if not sign:
            return mean + spread * math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1), mean, evidence
        room = divide(sign * mean, spread)
        draw = sign * spread * _positive_normal(uniform, room)
        return draw, draw, evidence + jnp.log(2.0) + log_ndtr(room)

    (draw_1, mean_1, evidence_1), (draw_2, mean_2, evidence_2) = (
        candidate(options.first),
        candidate(options.second),
    )
    log_odds = options.log_odds + evidence_2 - evidence_1
    second = threshold < log_odds
    new = jnp.where(active, own_mean + jnp.where(second, draw_2, draw_1), old)
    correction = jnp.where(active, own_mean + mean_1 + jax.nn.sigmoid(log_odds) * (mean_2 - mean_1) - new, 0.0)
    return Swept(
        with_diagonal(state.theta, new),
        with_diagonal(state.chose_second, jnp.where(active, second, jnp.diag(state.chose_second))),
        state.estimate + jnp.diag(new - old + correction),
    )


def _positive_normal(uniform: Array, mean: Array) -> Array:
    """N(mean, 1) conditioned to be positive, by inverting its distribution function."""
    body = mean - jax.scipy.special.ndtri(uniform * jax.scipy.special.ndtr(jnp.maximum(mean, -8.0)))
    # Far in the tail ndtr underflows. There, solve x²/2 − mean x + log(1 − x/mean) = −log u by Newton's method.
    depth, target = jnp.maximum(-mean, 8.0), -jnp.log(uniform)
    tail = target / (depth + 1 / depth)
    for _ in range(2):
        tail -= (tail**2 / 2 + depth * tail + jnp.log1p(tail / depth) - target) / (tail + depth + 1 / (tail + depth))
    return jnp.maximum(jnp.where(mean < -8.0, tail, body), jnp.finfo(mean.dtype).eps ** 2)

"""A Gibbs sweep over the entries of Θ that also chooses each entry's prior variance.

Rows are independent, so a column is updated in all rows at once, and a sweep costs O(N³).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, PRNGKeyArray

from pacjax._numerics import divide, with_diagonal
from pacjax.inference.likelihood import Likelihood, Matrix, Vector

# With a sign constraint, this share of rows moves without its own-price entry. Moves that drag
# the own-price entry are all refused when the data press it against zero.
_UNSHEARED_SHARE = 0.25


class Choice(NamedTuple):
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
    choice: Choice,
    sign: int,
    boldness: Array | None,
) -> Swept:
    """Update every cross entry and then the diagonal.

    Cross entries have prior mean 0. If `sign` is not 0, the diagonal is half-normal with that sign.
    With `boldness`, that share of entries is updated, in an order that is reversed half the time.
    """
    draw_key, pick_key, shear_key, subset_key, order_key = jax.random.split(key, 5)
    n_products = len(theta)
    uniform = _open_uniform(draw_key, theta.shape)
    thresholds = jax.scipy.special.logit(_open_uniform(pick_key, theta.shape))
    chosen = jnp.ones(theta.shape, bool)
    if boldness is not None:
        chosen = jax.random.uniform(subset_key, theta.shape) < boldness
    sheared = jax.random.uniform(shear_key, (n_products,)) >= _UNSHEARED_SHARE if sign else True

    def own(state: Swept, enabled: Array | bool) -> Swept:
        diagonal = Choice(*map(jnp.diag, choice))
        noise = jnp.diag(uniform), jnp.diag(thresholds)
        return _own_step(likelihood, state, own_mean, diagonal, sign, noise, jnp.diag(chosen) & enabled)

    def cross(state: Swept, backwards: Array | bool) -> Swept:
        noise = jax.scipy.special.ndtri(uniform), thresholds
        enabled = with_diagonal(chosen, False)
        return _cross_steps(likelihood, state, own_mean, choice, sign, noise, enabled, sheared, backwards)

    start = Swept(theta, choice.current, theta)
    if boldness is None:
        return own(cross(start, False), True)
    backwards = jax.random.bernoulli(order_key)
    return own(cross(own(start, backwards), backwards), ~backwards)


def _open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, minval=jnp.finfo(jnp.result_type(float)).eps / 2)


def _posterior(slope: Array, curvature: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Mean, variance and log evidence of x ∼ N(0, variance) under exp(slope x − curvature x² / 2)."""
    narrowed = variance / (1 + variance * curvature)
    return slope * narrowed, narrowed, (slope**2 * narrowed - jnp.log1p(variance * curvature)) / 2


def _cross_steps(
    likelihood: Likelihood,
    state: Swept,
    own_mean: Vector,
    choice: Choice,
    sign: int,
    noise: tuple[Matrix, Matrix],
    enabled: Array,
    sheared: Array | bool,
    backwards: Array | bool,
) -> Swept:
    """Move each entry along e_j − ρ e_own, which amounts to integrating out the own-price entry."""
    scatter, weight, variance = likelihood.scatter, likelihood.weight, likelihood.variance
    own_variance = jnp.diag(jnp.where(state.chose_second, choice.second, choice.first))
    own_precision, own_scatter = divide(1.0, own_variance), jnp.diag(scatter)
    sheared = (own_variance > 0) & sheared

    def geometry(column: Vector, column_scatter: Array, mean: Array) -> tuple[Vector, Vector, Vector]:
        shear, along = likelihood.shear(jnp.where(sheared, own_precision, 1.0), column, mean)
        shear, along = jnp.where(sheared, shear, 0.0), jnp.where(sheared, along, mean)
        spread = jnp.maximum(column_scatter - 2 * shear * column + shear**2 * own_scatter, 0.0)
        return shear, along, (spread + weight * along**2) / variance + shear**2 * own_precision

    geometries = jax.vmap(geometry)(scatter, own_scatter, likelihood.mean)

    # `columns` is Θᵀ without its diagonal, so that a column is contiguous.
    def update(carry: tuple, inputs: tuple) -> tuple[Any, tuple[Array, Array]]:
        columns, own, own_slope, residual = carry
        index, column_scatter, cross, (shear, along, curvature), options, normal, threshold, active = inputs
        old = columns[index]
        slope = cross - column_scatter @ columns - own * column_scatter - shear * own_slope
        slope = (slope + weight * residual * along) / variance + shear * (own - own_mean) * own_precision
        slope += curvature * old
        mean_1, variance_1, evidence_1 = _posterior(slope, curvature, options.first)
        mean_2, variance_2, evidence_2 = _posterior(slope, curvature, options.second)
        log_odds = options.log_odds + evidence_2 - evidence_1
        second = threshold < log_odds
        new = jnp.where(second, mean_2, mean_1) + normal * jnp.sqrt(jnp.where(second, variance_2, variance_1))
        # The proposal's mean less the proposal has mean 0, and cancels most of the draw's noise.
        correction = jnp.where(active, mean_1 + jax.nn.sigmoid(log_odds) * (mean_2 - mean_1) - new, 0.0)
        if sign:
            active &= ~sheared | (sign * (own - shear * (new - old)) > 0)
        new = jnp.where(active, new, old)
        step = new - old
        own_slope -= step * (column_scatter - shear * own_scatter)
        carry = columns.at[index].set(new), own - shear * step, own_slope, residual - step * along
        return carry, (jnp.where(active, second, options.current), correction)

    theta = state.theta
    by_column = jax.tree.map(jnp.transpose, (choice._replace(current=state.chose_second), *noise, enabled))
    inputs = (jnp.arange(len(theta)), scatter, likelihood.cross.T, geometries, *by_column)

    def ordered(tree: tuple) -> tuple:
        return tree if backwards is False else jax.tree.map(lambda x: jnp.where(backwards, x[::-1], x), tree)

    start = (
        with_diagonal(theta.T, 0.0),
        jnp.diag(theta),
        _own_slope(likelihood, theta),
        likelihood.residual(theta),
    )
    (columns, own, _, _), outputs = jax.lax.scan(update, start, ordered(inputs))
    second, correction = ordered(outputs)
    theta = with_diagonal(columns.T, own)
    own_correction = -jnp.sum(geometries[0] * correction, axis=0)
    return Swept(theta, second.T, theta + with_diagonal(correction.T, own_correction))


def _own_slope(likelihood: Likelihood, theta: Matrix) -> Vector:
    return jnp.diag(likelihood.cross) - jnp.sum(theta * likelihood.scatter, axis=1)


def _own_step(
    likelihood: Likelihood,
    state: Swept,
    own_mean: Vector,
    options: Choice,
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
        mean, variance, evidence = _posterior(slope, curvature, prior_variance)
        spread = jnp.sqrt(variance)
        if not sign:
            return mean + spread * jax.scipy.special.ndtri(uniform), mean, evidence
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

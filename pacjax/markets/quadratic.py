"""Maximise q(p) = linear·p + ½ pᵀ hessian p over a ball or a box.

On a ball this is the trust-region problem, solved by an eigendecomposition and bisection, with its hard case. On a box
it is coordinate ascent from 64 starts, and then projected Newton steps. From 64 products on, accelerated gradient
ascent comes first, and is enough if it is certified. That needs a duality gap at the level of rounding, and a concave
q: by diagonal dominance in some units, which costs O(N²), or else by a Cholesky factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pacjax.core.numerics import divide, eigh, factorisation, norm, root, when
from pacjax.core.random import fast_key, seed_key

_N_STARTS = 64
_N_CYCLES = 20
# From this size on, methods that cost O(N²) are tried first. Below it they would take longer to compile than they save.
_MANY_PRODUCTS = 64
_MOST_CLIMBS, _MOST_SCALINGS = 1000, 200


class Optimum(NamedTuple):
    """The clairvoyant's answer: the best price for a known market.

    Attributes:
        price: The best price found, with an entry for each product.
        certified: Whether that price is proven to be the global maximum.
    """

    price: Float[Array, " products"]
    certified: Bool[Array, ""]


def maximise_on_ball(linear: Float[Array, " n"], hessian: Float[Array, "n n"], radius: Array) -> Optimum:
    """The trust-region problem, exact for any Hessian.

    The maximiser is p(ν) = (νI − hessian)⁻¹ linear, for the smallest ν ≥ max(0, top eigenvalue)
    with ‖p(ν)‖ ≤ radius.
    """
    curvatures, axes = eigh(hessian)
    slopes = axes.T @ linear
    gaps = jnp.maximum(curvatures[-1], 0.0) - curvatures
    largest = norm(slopes) / radius

    # The shift of ν above its floor can be of any order of magnitude, so bisect its logarithm.
    def point(log_shift: Array) -> Array:
        return divide(slopes, gaps + largest * jnp.exp(log_shift))

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        outside = norm(point(middle)) > radius
        return jnp.where(outside, middle, low), jnp.where(outside, high, middle)

    floor = 2 * jnp.log(jnp.finfo(linear.dtype).eps)
    _, log_shift = jax.lax.fori_loop(0, 64, bisect, (jnp.asarray(floor), jnp.zeros(())))
    best = point(log_shift)

    # The hard case: q curves upwards along an axis on which it has no slope, so p(ν) stops short
    # of the sphere. The rest of the length goes along that axis.
    reach = root(radius**2 - jnp.sum(best[:-1] ** 2)) * jnp.where(best[-1] < 0, -1.0, 1.0)
    hard = (curvatures[-1] > 0) & (log_shift < floor / 4)
    price = axes @ best.at[-1].set(jnp.where(hard, reach, best[-1]))
    return Optimum(price, jnp.all(jnp.isfinite(price)))


class _OnCube(NamedTuple):
    """q on the cube [−1, 1]ⁿ, where the units of price cannot affect a search."""

    slope: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    # Bounds on the entries of the gradient, and the share of them that may be rounding.
    sizes: Float[Array, " n"]
    rounding: Array

    @classmethod
    def of(cls, linear: Array, hessian: Array, low: Array, high: Array) -> "_OnCube":
        middle, half = (low + high) / 2, (high - low) / 2
        slope, curvature = half * (linear + hessian @ middle), jnp.outer(half, half) * hessian
        sizes = jnp.abs(slope) + jnp.sum(jnp.abs(curvature), axis=1)
        return cls(slope, curvature, sizes, 32 * jnp.finfo(linear.dtype).eps)

    def gradient(self, point: Array) -> Array:
        # Written as sums, such products share a kernel with their neighbours, and so compile sooner.
        return self.slope + jnp.sum(self.curvature * point[None], axis=1)

    def gains(self, gradient: Array, moves: Float[Array, "moves n"]) -> Float[Array, " moves"]:
        """Of each move from a point with this `gradient`."""
        return jnp.sum(moves * (gradient[None] + moves @ self.curvature / 2), axis=1)

    def bend(self, free: Bool[Array, " n"]) -> Float[Array, "n n"]:
        """Minus the curvature along the `free` coordinates, with room for rounding, and the identity along the rest."""
        jitter = jnp.where(free, self.rounding * self.sizes, 1.0)
        return jnp.where(jnp.outer(free, free), -self.curvature, 0.0) + jnp.diag(jitter)

    def is_level_at(self, point: Array) -> Bool[Array, ""]:
        """Whether no move gains more than rounding, to first order. For concave q, `point` is then the maximum."""
        gradient = self.gradient(point)
        return jnp.sum(jnp.abs(gradient) - gradient * point) <= self.rounding * jnp.sum(self.sizes)


def maximise_on_box(linear: Float[Array, " n"], hessian: Float[Array, "n n"], low: Array, high: Array) -> Optimum:
    """Exact where q is concave. Otherwise the best of many local maxima, uncertified."""
    cube = _OnCube.of(linear, hessian, low, high)
    if len(linear) < _MANY_PRODUCTS:
        concave, best = _has_root(cube), _searched(cube)
    else:
        concave, best = _is_dominated(cube.curvature), _climbed(cube, jnp.zeros_like(linear), cube.rounding / 16)
        concave = when(~concave, lambda _: _has_root(cube), concave)
        best = when(~(concave & cube.is_level_at(best)), lambda _: _searched(cube), best)
    return Optimum(_in_box(best, low, high), concave & cube.is_level_at(best))


def maximise_near(last: Optimum, linear: Array, hessian: Array, low: Array, high: Array) -> Optimum:
    """As `maximise_on_box`, from the `last` optimum of a problem whose concavity would imply this one's.

    A certified optimum proves that concavity. Without it, or if the climb stops short, the whole search is made.
    """
    cube = _OnCube.of(linear, hessian, low, high)
    best = _climbed(cube, jnp.clip(divide(2 * last.price - low - high, high - low), -1, 1), cube.rounding / 4)
    found = Optimum(_in_box(best, low, high), last.certified & cube.is_level_at(best))
    return when(~found.certified, lambda _: maximise_on_box(linear, hessian, low, high), found)


def _in_box(point: Array, low: Array, high: Array) -> Array:
    inside = jnp.clip((low + high) / 2 + (high - low) / 2 * point, low, high)
    return jnp.where(point <= -1, low, jnp.where(point >= 1, high, inside))


def _has_root(cube: _OnCube) -> Bool[Array, ""]:
    """Whether q is concave, by a Cholesky factorisation."""
    return jnp.all(jnp.diag(factorisation(_cholesky)(cube.bend(cube.sizes > 0))) > 0)


def _cholesky(symmetric: Array) -> Array:
    """LAPACK stores by columns, so it takes the transpose without a copy."""
    return jnp.linalg.cholesky(symmetric.T, symmetrize_input=False)


@factorisation
def _solve(positive_definite: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((_cholesky(positive_definite), True), vector)


def _is_dominated(curvature: Array) -> Bool[Array, ""]:
    """Whether in some units each diagonal entry is negative and outweighs the rest of its row, which proves concavity.

    If there are such units, the iteration v ← 1 + (the rest of each row, in the units v) / (its diagonal) finds them.
    """
    magnitudes, own = jnp.abs(curvature), -jnp.diag(curvature)

    def rescale(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units, _, steps = carry
        rest = magnitudes @ units - jnp.abs(own) * units
        return 1 + divide(rest, jnp.abs(own)), jnp.all(rest <= 0.999 * own * units), steps + 1

    def may_go_on(carry: tuple[Array, Array, Array]) -> Array:
        units, proven, steps = carry
        return ~proven & (steps < _MOST_SCALINGS) & jnp.all(units < 1e6)

    return jax.lax.while_loop(may_go_on, rescale, (jnp.ones_like(own), jnp.zeros((), bool), jnp.zeros((), int)))[1]


def _climbed(cube: _OnCube, start: Array, least_move: Array) -> Array:
    """Projected gradient ascent with Nesterov's momentum, which starts again whenever it points downhill."""
    rates = divide(1.0, jnp.maximum(jnp.sum(jnp.abs(cube.curvature), axis=1), cube.rounding * cube.sizes))

    def climb(carry: tuple) -> tuple:
        point, last, run, steps = carry
        ahead = point + run / (run + 3) * (point - last)
        new = jnp.clip(ahead + rates * (cube.slope + cube.curvature @ ahead), -1, 1)
        return new, point, jnp.where(divide(new - ahead, rates) @ (new - point) > 0, run + 1, 0.0), steps + 1

    def is_moving(carry: tuple) -> Array:
        point, last, _, steps = carry
        return (steps == 0) | (steps < _MOST_CLIMBS) & jnp.any(jnp.abs(point - last) > least_move)

    return jax.lax.while_loop(is_moving, climb, (start, start, jnp.zeros(()), jnp.zeros((), int)))[0]


def _searched(cube: _OnCube) -> Array:
    """Coordinate ascent from many starts, and Newton's method from the best of their ends."""
    starts = jax.random.uniform(fast_key(seed_key(0)), (_N_STARTS, len(cube.slope)), minval=-1, maxval=1)
    ends = jax.lax.fori_loop(0, _N_CYCLES, lambda _, points: jax.vmap(_cycle, (None, 0))(cube, points), starts)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        point, steps = carry
        return (steps < 2) | ~cube.is_level_at(point) & (steps < 50 + 5 * len(point))

    def polish(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, steps = carry
        return _newton(cube, _cycle(cube, point)), steps + 1

    best = ends[jnp.argmax(cube.gains(cube.slope, ends))]
    return jax.lax.while_loop(unfinished, polish, (best, jnp.zeros((), int)))[0]


def _cycle(cube: _OnCube, start: Array) -> Array:
    """Maximise exactly over each coordinate of the cube in turn."""

    def move(point: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, slope, curvatures = row
        own = curvatures[index]
        at_zero = slope + curvatures @ point - own * point[index]
        end = jnp.where(at_zero < 0, -1.0, 1.0)
        return point.at[index].set(jnp.where(own < 0, jnp.clip(divide(-at_zero, own), -1, 1), end)), None

    return jax.lax.scan(move, start, (jnp.arange(len(start), dtype=jnp.uint32), cube.slope, cube.curvature))[0]


def _newton(cube: _OnCube, point: Array) -> Array:
    """A Newton step within the face of the cube that holds `point`, if it gains."""
    gradient, free = cube.gradient(point), jnp.abs(point) < 1
    direction = _solve(cube.bend(free), jnp.where(free, gradient, 0.0))
    room = jnp.where(direction == 0, jnp.inf, divide(jnp.sign(direction) - point, direction))
    lengths = jnp.append(0.5 ** np.arange(12, dtype=point.dtype), jnp.minimum(jnp.min(room), 1.0))
    candidates = jnp.clip(point[None] + jnp.outer(lengths, direction), -1, 1)
    gains = cube.gains(gradient, candidates - point[None])
    # A face on which q is not concave gives NaN here, and the point stays.
    return jnp.where(jnp.max(gains) > 0, candidates[jnp.argmax(gains)], point)

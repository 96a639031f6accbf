"""Small tools that keep the kernels accurate in float32 and safe under vmap."""

from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from pacjax.core.platforms import by_platform, set_apart
from pacjax.core.random import seed_key

P = ParamSpec("P")
T = TypeVar("T")

_LANCZOS_STEPS = 64
# Sums of up to so many terms are quicker written out than left to a matrix library.
FEW_TERMS = 8


class Sum(eqx.Module):
    """A running sum with Kahan's compensation: float32 keeps terms a million times below the total."""

    value: Array
    excess: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value, jnp.zeros_like(value))

    def add(self, term: Array) -> "Sum":
        corrected = term - self.excess
        old, excess = self.value, (self.value + corrected - self.value) - corrected
        if jnp.ndim(old) > 1:
            # With the excess found first, the value can change where it lies. XLA would otherwise copy it.
            old, excess = set_apart((old, excess))
        return Sum(old + corrected, excess)


def factorisation(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function that calls LAPACK, so that on a CPU vmap runs it one matrix at a time.

    A batched LAPACK call holds one of XLA's threads while it waits for the others, so two such
    calls in flight can wait for each other for good. Unbatched calls never wait.
    """

    def wrapped(*args: Any) -> T:
        return by_platform(*args, cpu=sequential_vmap(function), default=function)

    return cast(Callable[P, T], wrapped)


@factorisation
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower-triangular R with RᵀR = matrix⁻¹. NaN unless the matrix is positive definite."""
    return jax.lax.rsqrt(jnp.where(matrix > 0, matrix, jnp.nan)) if len(matrix) == 1 else _inverse_cholesky(matrix)


@factorisation
def _inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def unmixing(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower-triangular U with a diagonal of ones that makes U gram Uᵀ diagonal: Gram and Schmidt's method."""
    size = len(gram)
    if size > FEW_TERMS:
        whitening = inverse_root(gram)
        return whitening / jnp.diag(whitening)[:, None]
    # Gaussian elimination beside the identity. Written out, it costs less than two calls of LAPACK.
    rows, columns = np.indices((size, 2 * size))
    both = jnp.where(columns < size, jnp.tile(gram, 2), columns == rows + size)
    for k in range(size - 1):
        both -= both[:, k : k + 1] * both[k : k + 1] / jnp.where(rows > k, both[k, k], jnp.inf)
    return both[:, size:]


def top_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of a symmetric matrix with a trace of 0. A large one is first projected on Lanczos's vectors, in O(n²)."""
    if len(matrix) <= 4 * _LANCZOS_STEPS:
        return eigh(matrix)[0][-1]

    def extend(basis: Array, number: Array) -> tuple[Array, Array]:
        """Once the vectors span all that the matrix reaches, only rounding is left, and the rest are 0."""
        image = matrix @ basis[number]
        new = image - (basis @ image) @ basis
        new -= (basis @ new) @ basis
        new = jnp.where(norm(new) > 1e-4 * norm(image), divide(new, norm(new)), 0.0)
        return basis.at[number + 1].set(new, mode="drop"), image

    first = jax.random.normal(seed_key(0), (len(matrix),), matrix.dtype)
    basis = jnp.zeros((_LANCZOS_STEPS, len(matrix)), matrix.dtype).at[0].set(first / norm(first))
    basis, images = jax.lax.scan(extend, basis, jnp.arange(_LANCZOS_STEPS))
    return eigh(basis @ images.T)[0][-1]


def operator_norm(matrix: Float[Array, "m n"]) -> Float[Array, ""]:
    """The largest singular value, with a finite gradient everywhere."""
    fixed = jax.lax.stop_gradient(matrix)
    _, vectors = eigh(fixed.T @ fixed)
    # The norm is stationary in the top singular vector, so holding it fixed gives the exact gradient.
    return norm(matrix @ vectors[:, -1])


def root(square: Array) -> Array:
    """A square root whose gradient at 0 is 0, not NaN."""
    zero = square <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def norm(vector: Array) -> Float[Array, ""]:
    return root(jnp.sum(vector**2))


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))


@jax.custom_jvp
def half_quadratic(vector: Float[Array, " n"], symmetric: Float[Array, "n n"]) -> Float[Array, ""]:
    """vᵀSv / 2. Its gradient reuses Sv, where automatic differentiation would multiply again."""
    return jnp.sum(vector * (vector @ symmetric)) / 2


half_quadratic.defjvps(
    lambda tangent, _, vector, symmetric: jnp.sum(tangent * (vector @ symmetric)),
    lambda tangent, _, vector, symmetric: vector @ tangent @ vector / 2,
)


@jax.custom_jvp
def largest(values: Array) -> Array:
    """The maximum along the last axis, with a derivative that is never NaN.

    That of `jnp.max` divides by how many values equal the maximum. XLA may compute them twice, round them
    differently, and count none.
    """
    return jnp.max(values, axis=-1)


largest.defjvps(
    lambda tangent, _, values: jnp.take_along_axis(tangent, jnp.argmax(values, axis=-1, keepdims=True), -1)[..., 0]
)


def with_diagonal(matrix: Array, diagonal: Array | float | bool) -> Array:
    size = len(matrix)
    return jnp.where(jnp.eye(size, dtype=bool), jnp.broadcast_to(diagonal, (size,))[:, None], matrix)


def diagonals(matrices: Float[Array, "*rows n n"]) -> Float[Array, "#rows n"]:
    """A row for each of several matrices, or one row for one."""
    return jnp.diag(matrices)[None] if matrices.ndim == 2 else jnp.diagonal(matrices, axis1=1, axis2=2)


def running_sums(table: Array, axis: int) -> Array:
    """Along a short axis. A CPU makes this product several times as fast as `jnp.cumsum`."""
    earlier = jnp.tri(table.shape[axis], dtype=table.dtype)
    return table @ earlier.T if axis else earlier @ table


def select(condition: Bool[Array, ""], chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def metropolis(key: Array, log_ratio: Float[Array, ""], proposed: T, current: T) -> tuple[T, Array]:
    """The next state and the chance that it is `proposed`. A NaN ratio is a rejection."""
    chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return select(jax.random.uniform(key) < chance, proposed, current), chance


# Jitted, so that `vmap_last` finds it in a trace by its name.
@jax.jit
def least_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count` itself, or under vmap the least over the batch: one number, which can steer a loop for all members."""
    return _least(count)


@custom_vmap
def _least(count: Int[Array, ""]) -> Int[Array, ""]:
    return count


@_least.def_vmap
def _least_over_axis(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return least_in_batch(jnp.min(count)), False


def when(condition: Bool[Array, ""], function: Callable[[T], T], state: T) -> T:
    """`function(state)` if `condition` holds, else `state`.

    Under vmap `lax.cond` always runs both branches. This skips the work when no member of the
    batch needs it.
    """
    anywhere = least_in_batch(jnp.where(condition, 0, 1)) == 0
    return jax.lax.cond(
        anywhere, lambda old: select(_if_batched(condition), function(old), old), lambda old: old, state
    )


@custom_vmap
def _if_batched(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Inside a branch that a lone member took, its `condition` is known to hold. XLA can then drop the selection."""
    return jnp.ones_like(condition)


@_if_batched.def_vmap
def _each_condition(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, True


def saturating_add(count: Int[Array, ""], more: Array | int) -> Int[Array, ""]:
    """A tally that stops at 2³⁰ rather than overflow."""
    return jnp.minimum(count + more, 2**30)


def strongly_typed(tree: T) -> T:
    """Leaves with the types that a loop gives back, so that a call which continues the loop does not compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)


def in_default_precision(tree: T) -> T:
    """Cast floating leaves to the type that JAX's `jax_enable_x64` setting now asks for."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x, tree)

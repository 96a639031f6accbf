"""The conditional Gaussian of priors that treat each entry of Θ on its own."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pacjax.core.numerics import divide, half_quadratic, with_diagonal
from pacjax.inference.conditionals.base import AbstractConditional, Whitening
from pacjax.inference.conditionals.column_cycle import cycle
from pacjax.inference.conditionals.entry import TwoVariances
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector


class EntrywiseGaussian(AbstractConditional):
    """The values are Θ itself. If `sign` is not 0, the diagonal is half-normal with that sign."""

    mean: Matrix
    variance: Matrix
    sign: int = eqx.field(static=True, default=0)

    def matrix(self, values: Array) -> Matrix:
        return values

    def allows(self, values: Array) -> Array:
        return jnp.all(self.sign * jnp.diag(values) >= 0) if self.sign else super().allows(values)

    def sample(self, key: PRNGKeyArray) -> Array:
        values = super().sample(key)
        return with_diagonal(values, self.sign * jnp.abs(jnp.diag(values))) if self.sign else values

    def draw(
        self, key: PRNGKeyArray, likelihood: Likelihood, values: Array, step_fraction: Array | None
    ) -> tuple[Array, Matrix]:
        fixed = TwoVariances(self.variance, self.variance, jnp.zeros_like(values), jnp.zeros(values.shape, bool))
        cycled = cycle(key, likelihood, values, jnp.diag(self.mean), fixed, self.sign, step_fraction)
        return cycled.theta, self.whiten(likelihood, cycled.theta).estimate()

    def whiten(self, likelihood: Likelihood, values: Array) -> Whitening:
        """Whiten each row by a diagonal plus rank-one approximation of its precision, in O(N²)."""
        split = jax.vmap(_split_gram, (0, None, None)) if likelihood.per_row else _split_gram
        dominant, remainder = jnp.atleast_2d(*split(likelihood.scatter, likelihood.mean, likelihood.weight))
        variance = likelihood.variance[:, None]
        spread = jnp.sqrt(self.variance / (1 + self.variance * remainder / variance))
        stiff = spread * dominant / jnp.sqrt(variance)
        # (I + vvᵀ)^(−1/2) = I − vvᵀ / (s + s²), where s² = 1 + ‖v‖².
        stretch = jnp.sqrt(1 + jnp.sum(stiff**2, axis=1, keepdims=True))
        stiff /= jnp.sqrt(stretch + stretch**2)
        precision = divide(1.0, self.variance)
        slope = (likelihood.cross - likelihood.scattered(values)) / variance - (values - self.mean) * precision
        pull = likelihood.residual(values)

        def row_step(z: Vector, spread: Vector, stiff: Vector) -> Vector:
            return spread * (z - stiff * jnp.sum(stiff * z))

        def log_density(z: Vector, terms: tuple[Array, ...]) -> Array:
            spread, stiff, precision, slope, pull, variance, _, _, *row_scatter = terms
            scatter = row_scatter[0] if likelihood.per_row else likelihood.scatter
            step = row_step(z, spread, stiff)
            along = jnp.sum(step * likelihood.mean)
            fit = likelihood.weight * along * (pull - along / 2) - half_quadratic(step, scatter)
            return jnp.sum(step * (slope - precision * step / 2)) + fit / variance

        def step(z: Matrix) -> Matrix:
            return jax.vmap(row_step)(z, spread, stiff)

        def allows(z: Vector, terms: tuple[Array, ...]) -> Array | bool:
            spread, stiff, _, _, _, _, own_slope, is_own, *_ = terms
            return not self.sign or self.sign * (own_slope + jnp.sum(is_own * row_step(z, spread, stiff))) >= 0

        own = jnp.diag(values), jnp.eye(len(values))
        terms = (
            spread,
            stiff,
            precision,
            slope,
            pull,
            likelihood.variance,
            *own,
            *([likelihood.scatter] if likelihood.per_row else []),
        )

        def estimate() -> Matrix:
            # Conjugate gradients are odd in the draw's error, so stopping early leaves no bias.
            def descend(row_terms: tuple[Array, ...]) -> Vector:
                gradient, bend = jax.linearize(lambda z: jax.grad(log_density)(z, row_terms), jnp.zeros(len(values)))
                return jax.scipy.sparse.linalg.cg(lambda z: -bend(z), gradient, maxiter=3)[0]

            return values + step(jax.vmap(descend)(terms))

        return Whitening(self.variance > 0, step, log_density, terms, estimate, allows)


class ShiftedGaussian(EntrywiseGaussian):
    """Entries whose mean need not be 0 off the diagonal."""

    def draw(
        self, key: PRNGKeyArray, likelihood: Likelihood, values: Array, step_fraction: Array | None
    ) -> tuple[Array, Matrix]:
        shift = with_diagonal(self.mean, 0.0)
        centred = EntrywiseGaussian(self.mean - shift, self.variance)
        drawn, estimate = centred.draw(key, likelihood.less(shift), values - shift, step_fraction)
        return drawn + shift, estimate + shift


def _split_gram(matrix: Matrix, mean: Vector, weight: Array) -> tuple[Vector, Vector]:
    """u and the diagonal of V − uuᵀ, where u = Vy / √(yᵀVy) and y moves all prices together."""
    scatter = jnp.diag(matrix)
    together = divide(jnp.where(mean < 0, -1.0, 1.0), jnp.sqrt(scatter + weight * mean**2))
    scattered, level = matrix @ together, mean @ together
    spread = jnp.maximum(scattered @ together, 0.0)
    total = spread + weight * level**2
    # The terms in weight² cancel exactly, so they are left out.
    remainder = scatter + divide(weight * mean * (mean * spread - 2 * level * scattered) - scattered**2, total)
    return divide(scattered + weight * level * mean, jnp.sqrt(total)), jnp.maximum(remainder, 0.0)

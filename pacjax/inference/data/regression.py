"""Ridge regression of demand on prices, from a history's sufficient statistics.

It is cheap and needs no chain, so it also serves to tell the priors how large the slopes and the noise are.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pacjax.core.numerics import diagonals, inverse_root
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector
from pacjax.inference.data.noise import estimated_noise
from pacjax.inference.data.own_regression import OwnRegression
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Statistics

# A penalty that hardly biases a regression, and still lets it be made from few periods.
WEAK_PENALTY = 0.05
_SLIGHT_PENALTY = 1e-3
# Before its residuals say otherwise, a product's noise is taken to be this share of its demand.
_GUESSED_NOISE = 0.2


class OwnEvidence(NamedTuple):
    """Each own-price slope's log likelihood, −precision x² / 2 + pull x, where x is the slope less the guess."""

    precision: Vector
    pull: Vector

    def mean_under(self, prior_mean: Vector, prior_variance: Vector) -> Vector:
        """The posterior mean of x."""
        return (prior_mean + prior_variance * self.pull) / (1 + prior_variance * self.precision)


class Residuals(NamedTuple):
    """What a fit leaves unexplained of each product's demand."""

    squares: Vector
    degrees_of_freedom: Float[Array, ""]
    # The size of each product's demand, and the most that rounding adds to its `squares`.
    level: Vector
    rounding: Vector

    @classmethod
    def of(cls, statistics: Statistics, likelihood: Likelihood, theta: Matrix, n_fitted: Array | float) -> Self:
        level, scatter = jnp.abs(statistics.means.y.value), statistics.squares.value
        freedom = jnp.maximum(statistics.observations.value - n_fitted - (likelihood.weight == 0), 0.0)
        eps, terms = jnp.finfo(scatter.dtype).eps, jnp.abs(theta) @ jnp.abs(likelihood.mean)
        rounding = 100 * eps * scatter + likelihood.weight * (10 * eps * terms) ** 2
        return cls(likelihood.residual_squares(theta, scatter), freedom, jnp.where(level > 0, level, 1.0), rounding)

    def noise(self) -> Vector:
        """Each product's standard deviation. A first guess fades as the residuals gain degrees of freedom."""
        weight = 4 / (1 + self.degrees_of_freedom) ** 2
        return estimated_noise(self.squares, self.degrees_of_freedom, self.level, _GUESSED_NOISE * self.level, weight)

    def noise_at_least(self, told: Vector) -> Vector:
        """The noise that was `told`, or more where the residuals are far larger than it could explain."""
        freedom = jnp.maximum(self.degrees_of_freedom, 1.0)
        by_chance = (freedom + 8 * jnp.sqrt(freedom) + 10) * told**2 + self.rounding
        return jnp.sqrt(told**2 + jnp.maximum(self.squares - by_chance, 0.0) / freedom)


def ridge_of(scales: Scales, penalty: Array | float) -> Vector:
    """The diagonal that is added to V. At a penalty of 1, a row of Θ is expected to be half an own-price slope long."""
    return penalty * scales.n_products * (2 * scales.price / scales.typical_signal_to_noise) ** 2


def potter_step(root: Matrix, x: Vector) -> tuple[Matrix, Vector, Float[Array, ""]]:
    """With RᵀR = V⁻¹, when V gains xxᵀ: the change in R, the new V⁻¹x, and the old xᵀV⁻¹x."""
    whitened = root @ x
    solved, leverage = whitened @ root, whitened @ whitened
    return -jnp.outer(whitened, solved) / (1 + leverage + jnp.sqrt(1 + leverage)), solved / (1 + leverage), leverage


class PotterSteps(NamedTuple):
    """What `potter_step` gives for several x in turn. The change in R is that of all together."""

    change: Matrix
    gains: Float[Array, "rows products"]
    leverages: Float[Array, " rows"]
    # Each row's error under a regression that has learned from the rows before it.
    errors: Float[Array, "rows outputs"]

    @classmethod
    def of(cls, root: Matrix, xs: Float[Array, "rows products"], errors: Float[Array, "rows outputs"]) -> Self:
        """From the `errors` before any of the rows. Only three matrix products touch R.

        Each step multiplies R by I − γaaᵀ, where a = Rx. The loop applies that to the later rows' a alone, and gathers
        the factors into I − AᵀZ. One factorisation for all rows would fail in float32 where prices repeat.
        """

        # Unsigned, so that indexing needs no check for negative values.
        numbers = jnp.arange(len(xs), dtype="uint32")

        def step(carry: tuple, row: Array) -> tuple[tuple, Array]:
            whitened, gathered, errors = carry
            overlaps = whitened @ whitened[row]
            leverage, before, after = overlaps[row], overlaps * (numbers < row), overlaps * (numbers > row)
            rate = 1 / (1 + leverage + jnp.sqrt(1 + leverage))
            gathered = jax.lax.dynamic_update_index_in_dim(gathered, rate * (whitened[row] - before @ gathered), row, 0)
            errors -= jnp.outer(after / (1 + leverage), errors[row])
            return (whitened - jnp.outer(rate * after, whitened[row]), gathered, errors), leverage

        start = xs @ root.T, jnp.zeros_like(xs), errors
        (whitened, gathered, errors), leverages = jax.lax.scan(step, start, numbers)
        solved = gathered @ root
        return cls(-whitened.T @ solved, (1 + jax.lax.rsqrt(1 + leverages))[:, None] * solved, leverages, errors)


def root_of(likelihood: Likelihood, ridge: Vector) -> Matrix:
    """R with RᵀR = V⁻¹. The mean price comes in last, since in one sum it would swamp the scatter."""
    # The jitter is at the level of rounding, and keeps the matrix positive definite.
    jitter = 4 * len(ridge) ** 0.5 * jnp.finfo(ridge.dtype).eps * jnp.diag(likelihood.scatter)
    root = inverse_root(likelihood.scatter + jnp.diag(ridge + jitter))
    return root + potter_step(root, jnp.sqrt(likelihood.weight) * likelihood.mean)[0]


class Regression(NamedTuple):
    """Θ, with every entry shrunk by one `ridge` towards the `guess` on the diagonal and 0 elsewhere."""

    theta: Matrix
    guess: Vector
    ridge: Vector
    # One for each row, if the likelihood's scatter is.
    inverse_gram: Float[Array, "*rows products products"]

    @classmethod
    def of(
        cls, likelihood: Likelihood, guess: Vector, ridge: Vector, root: Matrix, start: Matrix | None = None
    ) -> Self:
        """One Newton step, which is exact. From a `start` near the result, it loses less to rounding."""
        start = jnp.diag(guess) if start is None else start
        scattered = likelihood.cross - start @ likelihood.scatter - (start - jnp.diag(guess)) * ridge[None]
        along_mean = jnp.outer(likelihood.weight * likelihood.residual(start), root @ likelihood.mean)
        return cls(start + (scattered @ root.T + along_mean) @ root, guess, ridge, root.T @ root)

    @classmethod
    def afresh(cls, likelihood: Likelihood, guess: Vector, ridge: Vector) -> Self:
        """Without a root to go on from. The rows may have scatters of their own."""
        if not likelihood.per_row:
            return cls.of(likelihood, guess, ridge, root_of(likelihood, ridge))
        roots = jax.vmap(lambda own: root_of(dataclasses.replace(likelihood, scatter=own), ridge))(likelihood.scatter)
        start, inverse_gram = jnp.diag(guess), jnp.einsum("ikj,ikl->ijl", roots, roots)
        along_mean = jnp.outer(likelihood.weight * likelihood.residual(start), likelihood.mean)
        gradient = likelihood.cross - likelihood.scattered(start) + along_mean
        return cls(start + jnp.einsum("ij,ijk->ik", gradient, inverse_gram), guess, ridge, inverse_gram)

    @property
    def entry_variances(self) -> Float[Array, "#rows products"]:
        """Of the entries of Θ, where the noise has a variance of 1."""
        return diagonals(self.inverse_gram)

    def own_evidence(self, variance: Vector) -> OwnEvidence:
        """With the ridge taken off the own-price slopes, and the cross effects integrated out."""
        own = jnp.einsum("iii->i", self.inverse_gram) if self.inverse_gram.ndim == 3 else jnp.diag(self.inverse_gram)
        own_variance = variance * own
        precision = jnp.maximum(1 - self.ridge * own, 0.0) / own_variance
        return OwnEvidence(precision, (jnp.diag(self.theta) - self.guess) / own_variance)

    def given_own_slopes(self, own: Vector) -> Matrix:
        """Θ with this diagonal, and the cross effects that fit best beside it."""
        return self.theta + ((own - jnp.diag(self.theta)) / jnp.diag(self.inverse_gram))[:, None] * self.inverse_gram

    def residuals(self, statistics: Statistics, likelihood: Likelihood) -> Residuals:
        n_fitted = len(self.ridge) - jnp.squeeze(self.entry_variances @ self.ridge)
        return Residuals.of(statistics, likelihood, self.theta, n_fitted)


def own_price_evidence(likelihood: Likelihood, guess: Vector) -> OwnEvidence:
    """From each product's own price alone, as if there were no cross effects."""
    scatter, pulled = likelihood.own_scatter, likelihood.weight * likelihood.mean
    pull = jnp.diag(likelihood.cross) - guess * scatter + pulled * (likelihood.target - guess * likelihood.mean)
    return OwnEvidence((scatter + pulled * likelihood.mean) / likelihood.variance, pull / likelihood.variance)


def own_price_residuals(statistics: Statistics, likelihood: Likelihood) -> Residuals:
    """What a regression of each product on its own price alone leaves."""
    evidence = own_price_evidence(likelihood, jnp.zeros_like(likelihood.mean))
    slopes = OwnRegression.of(evidence.precision[:, None, None], evidence.pull[:, None], 0.0).slopes
    return Residuals.of(statistics, likelihood, jnp.diag(slopes), 1.0)


def least_squares_noise(statistics: Statistics, likelihood: Likelihood, scales: Scales) -> Vector:
    """Each product's noise, from a regression whose ridge is too slight to add to the residuals.

    That ridge is stated in the noise that regressions on the own price alone leave, whatever that of `scales` is.
    """
    rough = own_price_residuals(statistics, likelihood).noise()
    ridge = ridge_of(dataclasses.replace(scales, noise=rough), _SLIGHT_PENALTY)
    return Regression.afresh(likelihood, scales.guessed_slope, ridge).residuals(statistics, likelihood).noise()

"""The posterior of each row's cross effects, with its own-price slope making up for every change in them.

Prices settle, so the data pin one direction of a row down far more tightly than all others. Moving a cross effect along
e_j − ρ e_own, which is conjugate to e_own, removes that direction and amounts to integrating out the own-price slope.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pacjax.core.numerics import diagonals, divide, with_diagonal
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector


class Sheared(NamedTuple):
    """Slopes and curvatures are those of the log of likelihood × the own-price slopes' Gaussian prior."""

    likelihood: Likelihood
    own_mean: Vector
    own_precision: Vector
    # For each cross effect: ρ, and how its direction moves the predicted mean demand.
    shear: Matrix
    along: Matrix

    @classmethod
    def of(cls, likelihood: Likelihood, own_mean: Vector, own_variance: Vector, rows: Array | bool = True) -> Self:
        """Only these `rows` are sheared, and none whose own-price slope is fixed."""
        own_precision, rows = divide(1.0, own_variance), (own_variance > 0) & rows
        shear, along = jax.vmap(likelihood.shear, (None, 1, 0), 1)(
            jnp.where(rows, own_precision, 1.0), likelihood.scatter_with_own, likelihood.mean
        )
        shear, along = jnp.where(rows[:, None], shear, 0.0), jnp.where(rows[:, None], along, likelihood.mean[None])
        return cls(likelihood, own_mean, own_precision, shear, along)

    @property
    def curvature(self) -> Matrix:
        likelihood, shear = self.likelihood, self.shear
        scatters = diagonals(likelihood.scatter)
        spread = scatters - shear * (2 * likelihood.scatter_with_own - shear * likelihood.own_scatter[:, None])
        squares = jnp.maximum(spread, 0.0) + likelihood.weight * self.along**2
        return squares * (1 / likelihood.variance)[:, None] + shear**2 * self.own_precision[:, None]

    def slopes(self, theta: Matrix) -> Matrix:
        likelihood = self.likelihood
        left, pull = likelihood.cross - likelihood.scattered(theta), likelihood.weight * likelihood.residual(theta)
        own = jnp.diag(left) - likelihood.variance * (jnp.diag(theta) - self.own_mean) * self.own_precision
        return (left + pull[:, None] * self.along - self.shear * own[:, None]) * (1 / likelihood.variance)[:, None]

    def direction(self, step: Matrix) -> Matrix:
        """The change in Θ for a `step` in the cross effects, whose diagonal is 0."""
        return with_diagonal(step, -jnp.sum(self.shear * step, axis=1))

    def bent(self, step: Matrix) -> Matrix:
        """How far such a step lowers the slopes. Like theirs, its diagonal means nothing."""
        likelihood = self.likelihood
        pull = likelihood.weight * jnp.sum(self.along * step, axis=1)
        bent = likelihood.scattered(self.direction(step)) + pull[:, None] * likelihood.mean[None]
        return bent * (1 / likelihood.variance)[:, None]

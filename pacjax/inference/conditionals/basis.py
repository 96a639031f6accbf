"""The conditional Gaussian of priors that expand the cross effects in a basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core.numerics import divide, inverse_root
from pacjax.inference.conditionals.base import AbstractConditional, Whitening
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector

Terms = Float[Array, " terms"]


class Collapsed(NamedTuple):
    """The coefficients' log likelihood with the diagonal integrated out, about their current values."""

    curvature: Float[Array, "terms terms"]
    slope: Terms
    # A step s in the coefficients moves the diagonal's conditional mean by −s @ shear.
    shear: Float[Array, "terms products"]
    own_spread: Vector
    # The diagonal's conditional mean less its value, in units of `own_spread`.
    own_offset: Vector


class Conditional(NamedTuple):
    """The exact posterior of the coefficients: their value + spread × rootᵀ(offset + z), z ∼ N(0, I)."""

    spread: Terms
    root: Float[Array, "terms terms"]
    offset: Terms

    def step(self, z: Terms) -> Terms:
        return self.spread * (z @ self.root)


class BasisGaussian(AbstractConditional):
    """Θ = diag(own) + basis @ coefficients. The values are `own` followed by `coefficients`."""

    mean: Array
    variance: Array
    basis: Float[Array, "products products terms"]

    def split(self, values: Array) -> tuple[Vector, Terms]:
        return values[: len(self.basis)], values[len(self.basis) :]

    def matrix(self, values: Array) -> Matrix:
        own, coefficients = self.split(values)
        return jnp.diag(own) + self.basis @ coefficients

    def collapse(self, likelihood: Likelihood, values: Array, theta: Matrix | None = None) -> Collapsed:
        """Give `theta` if it has a further part, which is held."""
        own_variance, _ = self.split(self.variance)
        own_precision, free = divide(1.0, own_variance), own_variance > 0
        weight, variance = likelihood.weight, likelihood.variance

        def shear_term(term: Matrix) -> tuple[Matrix, Vector, Vector]:
            along = term @ likelihood.mean
            with_own = jnp.sum(term * likelihood.scatter_with_own, axis=1)
            shear, sheared_along = likelihood.shear(jnp.where(free, own_precision, 1.0), with_own, along)
            shear = jnp.where(free, shear, 0.0)
            return term - jnp.diag(shear), shear, jnp.where(free, sheared_along, along)

        terms, shear, along = jax.vmap(shear_term, in_axes=2)(self.basis)
        scattered = likelihood.scattered(terms)
        curvature = (
            jnp.einsum("mij,kij->mk", scattered / variance[None, :, None], terms)
            + (along * (weight / variance)[None]) @ along.T
            + (shear * own_precision[None]) @ shear.T
        )
        theta = self.matrix(values) if theta is None else theta
        # The scatter is symmetric, so Θ need not be multiplied by it too.
        of_rows = jnp.sum(terms * likelihood.cross[None] - scattered * theta[None], axis=2)
        pull = weight * likelihood.residual(theta) / variance
        own_prior = self.split(self.mean - values)[0] * own_precision
        slope = of_rows @ (1 / variance) + along @ pull - shear @ own_prior
        own_curvature = (likelihood.own_scatter + weight * likelihood.mean**2) / variance
        own_spread = jnp.sqrt(own_variance / (1 + own_variance * own_curvature))
        own_offset = own_spread * (likelihood.own_pull(theta) / variance + pull * likelihood.mean + own_prior)
        return Collapsed(curvature, slope, shear, own_spread, own_offset)

    def conditional(self, collapsed: Collapsed, values: Array) -> Conditional:
        return whitened_posterior(
            collapsed.curvature, collapsed.slope, self.split(values)[1], self.split(self.variance)[1]
        )

    def move_to(
        self, other: "BasisGaussian", likelihood: Likelihood, values: Array, theta: Matrix | None = None
    ) -> tuple[Array, Float[Array, ""]]:
        """For a proposal to take the `other` coefficient variances: the change in the values, and the log of its ratio.

        The coefficients keep their place in their whitened posterior, which amounts to integrating them out.
        """
        collapsed = self.collapse(likelihood, values, theta)
        old, new = self.conditional(collapsed, values), other.conditional(collapsed, values)
        coefficients, step = self.split(values)[1], new.step(new.offset - old.offset)

        def log_weight(coefficients: Terms, conditional: Conditional) -> Array:
            return _log_volume(conditional) - jnp.sum((coefficients / conditional.spread) ** 2) / 2

        fit = step @ (collapsed.slope - collapsed.curvature @ step / 2)
        return join(collapsed, step), log_weight(coefficients + step, new) - log_weight(coefficients, old) + fit

    def whiten(self, likelihood: Likelihood, values: Array) -> Whitening:
        collapsed = self.collapse(likelihood, values)
        conditional = self.conditional(collapsed, values)
        offset = jnp.concatenate([collapsed.own_offset, conditional.offset])[None]

        def step(z: Array) -> Array:
            own, coefficients = self.split(z[0])
            return join(collapsed, conditional.step(coefficients)).at[: len(own)].add(collapsed.own_spread * own)

        def log_density(z: Array, terms: tuple[Array, ...]) -> Array:
            centre, free = terms
            return jnp.sum(free * z * (centre - z / 2))

        free = (self.variance > 0)[None]
        return Whitening(free, step, log_density, (offset, free), lambda: self.matrix(values + step(offset)))

    def draw(
        self, key: PRNGKeyArray, likelihood: Likelihood, values: Array, step_fraction: Array | None
    ) -> tuple[Array, Matrix]:
        whitening = self.whiten(likelihood, values)
        offset, renewed = whitening.terms[0], 1.0 if step_fraction is None else step_fraction
        # An autoregressive step, which is reversible with respect to N(offset, I).
        z = (1 - jnp.sqrt(1 - renewed)) * offset + jnp.sqrt(renewed) * jax.random.normal(key, offset.shape)
        return values + whitening.step(z), whitening.estimate()


def join(collapsed: Collapsed, step: Terms) -> Array:
    """The change in the values when the coefficients take `step` and the diagonal follows."""
    return jnp.concatenate([-step @ collapsed.shear, step])


def whitened_posterior(
    curvature: Float[Array, "terms terms"], slope: Terms, coefficients: Terms, variances: Terms
) -> Conditional:
    """For the prior N(0, `variances`), if a step s from here has the log likelihood s·(slope − curvature s / 2)."""
    spread = jnp.sqrt(variances)
    precision = jnp.outer(spread, spread) * curvature
    # The jitter is at the level of rounding, and keeps the matrix positive definite.
    jitter = 4 * len(spread) ** 0.5 * jnp.finfo(spread.dtype).eps
    root = inverse_root(precision + jnp.diag(1 + jitter * jnp.diag(precision)))
    return Conditional(spread, root, root @ (spread * slope - divide(coefficients, spread)))


def _log_volume(conditional: Conditional) -> Array:
    """The log of the posterior's volume as a share of the prior's."""
    return jnp.sum(jnp.log(jnp.diag(conditional.root)))

"""The conditional Gaussian of a prior under which a row's cross effects, in price units, all have one variance."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from pacjax.inference.conditionals.entrywise import EntrywiseGaussian
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector


class IsotropicGaussian(EntrywiseGaussian):
    """Θᵢⱼ has the standard deviation `spread`ᵢ / priceⱼ off the diagonal, for the prices of the likelihood's `axes`."""

    spread: Vector = eqx.field(kw_only=True)

    def draw(
        self, key: PRNGKeyArray, likelihood: Likelihood, values: Array, step_fraction: Array | None
    ) -> tuple[Array, Matrix]:
        """All of Θ at once, whatever its old values, if the likelihood has `axes`.

        Along those axes every row's posterior would be independent, but for two things: the own entry's
        prior, and the mean demand. Each concerns one direction, so a draw can be mended along it.
        """
        if likelihood.axes is None or step_fraction is not None:
            return super().draw(key, likelihood, values, step_fraction)
        (units, sizes, own), n = likelihood.axes, len(values)
        # A row x has the prior N(0, I) here, and its own entry is own·x.
        noise = jnp.sqrt(likelihood.variance)
        signal, own_unit = self.spread / noise, self.spread / units
        curvature = signal[:, None] ** 2 * sizes[None]
        variance = 1 / (1 + curvature)
        centre = variance * (signal / noise)[:, None] * ((likelihood.cross / units[None]) @ own)

        # The own entry trades its N(0, 1) for its true prior. The others follow it by `follow`.
        own_variance = _dot(own, variance * own)
        follow = variance * own / own_variance[:, None]
        prior_precision = own_unit**2 / jnp.diag(self.variance)
        true_variance = 1 / (_dot(own * curvature, follow) + prior_precision)
        true_mean = true_variance * (
            _dot(own, centre) / own_variance + prior_precision * jnp.diag(self.mean) / own_unit
        )

        # The mean demand is one observation of observed·x with unit noise.
        root = jnp.sqrt(likelihood.weight)
        observed = (root * signal)[:, None] * ((likelihood.mean / units) @ own)[None]
        along = _dot(observed, follow)
        across = observed - along[:, None] * own
        covariance = variance * across + (true_variance * along)[:, None] * follow
        gain = covariance / (1 + _dot(across, variance * across) + true_variance * along**2)[:, None]

        def theta(normals: Matrix, own_normals: Array | float, demand_normals: Array | float) -> Matrix:
            x = centre + jnp.sqrt(variance) * normals
            x += follow * (true_mean + jnp.sqrt(true_variance) * own_normals - _dot(own, x))[:, None]
            x += gain * (root * likelihood.target / noise + demand_normals - _dot(observed, x))[:, None]
            return self.spread[:, None] * (x @ own.T) / units[None]

        normals = jax.random.normal(key, ((n + 2) * n,)).reshape(n + 2, n)
        return theta(normals[:n], normals[n], normals[n + 1]), theta(jnp.zeros_like(values), 0.0, 0.0)


def _dot(first: Matrix, second: Matrix) -> Vector:
    return jnp.sum(first * second, axis=1)

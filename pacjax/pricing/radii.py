"""Radii of the confidence ellipsoid that need no constant from the paper."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.errors import InputError
from pacjax.core.numerics import largest
from pacjax.inference.data.ellipsoid import Ellipsoid
from pacjax.inference.data.likelihood import Vector
from pacjax.inference.data.models import Evidence
from pacjax.markets.noise import Laplace
from pacjax.markets.seller import Seller


class AbstractRadius(eqx.Module):
    """β for each product, as the history grows."""

    # A radius with a theorem is computed from the noise that the seller states, whatever the residuals say.
    has_theorem: ClassVar[bool] = True

    def check_seller(self, seller: Seller) -> None:
        """Raise if this radius does not apply to the seller."""

    @property
    def retests_limits(self) -> Array | bool:
        """Whether the policy also retests limits. It must not where a theorem describes it, or the radius is 0."""
        return False

    @abc.abstractmethod
    def current_radius(self, evidence: Evidence, ellipsoid: Ellipsoid) -> Vector:
        """The radius after the periods in `evidence`."""


class Calibrated(AbstractRadius):
    """The default radius, β = scale × σ × (log(e + t/N) / 5)^growth. It earns well, and carries no coverage guarantee.

    Args:
        scale: The radius in standard deviations of the noise, after about 150 periods a product. At 0 a policy is
            greedy.
        growth: How fast it widens with time. At 0, regret on dense markets grows faster than √T.
    """

    scale: Float[Array, ""]
    growth: Float[Array, ""]
    has_theorem: ClassVar[bool] = False

    def __init__(self, scale: Number = 1.0, *, growth: Number = 0.5) -> None:
        self.scale = check.non_negative("scale", scale)
        self.growth = check.non_negative("growth", growth)

    @property
    def retests_limits(self) -> Array:
        return self.scale > 0

    def current_radius(self, evidence: Evidence, ellipsoid: Ellipsoid) -> Vector:
        age = jnp.log(math.e + evidence.statistics.weight / evidence.seller.n_products) / 5
        # A CPU takes powers one at a time, and exponentials by the vector.
        return self.scale * jnp.exp(self.growth * jnp.log(age)) * ellipsoid.noise


class Guaranteed(AbstractRadius):
    """An operator-norm radius for optimism around a ridge estimate, with β² = O(N log t).

    If ‖Θ‖ ≤ `norm_bound` and the noise is Gaussian or uniform, the set holds Θ in all periods at once
    with probability at least 1 − `failure_probability`. It is the self-normalised bound for each of
    the at most 5ᴺ directions of a ½-net of the sphere, which sees 7/8 of any operator norm, plus the
    ridge's bias.
    """

    norm_bound: Float[Array, ""]
    failure_probability: Float[Array, ""]

    def __init__(self, norm_bound: Number, *, failure_probability: Number = 0.05) -> None:
        self.norm_bound = check.positive("norm_bound", norm_bound)
        self.failure_probability = check.fraction("failure_probability", failure_probability)

    def check_seller(self, seller: Seller) -> None:
        require_baseline(seller, "The guaranteed radius")
        if isinstance(seller.known_noise, Laplace):
            raise InputError("The guaranteed radius needs Gaussian or uniform noise. Use the default radius.")

    def current_radius(self, evidence: Evidence, ellipsoid: Ellipsoid) -> Vector:
        scales = evidence.guess(ellipsoid.noise)
        union = scales.n_products * math.log(5) - jnp.log(self.failure_probability)
        distance = self.norm_bound + largest(jnp.abs(scales.own_slope))
        bias = distance * jnp.sqrt(largest(ellipsoid.ridge)) * largest(1 / scales.noise)
        return (8 / 7 * jnp.sqrt(2 * union + ellipsoid.log_growth.value) + bias) * scales.noise


def require_baseline(seller: Seller, subject: str) -> None:
    if seller.baseline is None:
        raise InputError(f"{subject} assumes a known baseline. Give the baseline, or use the default radius.")


def checked_radius(radius: Any) -> AbstractRadius:
    """A number stands for the calibrated radius of that scale."""
    return radius if isinstance(radius, AbstractRadius) else Calibrated(check.non_negative("radius", radius))

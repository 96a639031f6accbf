"""Demand shocks. `scale` is always the standard deviation, so the kinds differ only in their tails."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax import _checks as check


class AbstractNoise(eqx.Module):
    """Independent zero-mean shocks. `scale` is one number or one for each product."""

    scale: Float[Array, "*products"]
    _tail: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def _standard(self, key: PRNGKeyArray, n_products: int) -> Float[Array, " products"]:
        """Shocks of unit variance."""

    def sample(self, key: PRNGKeyArray, n_products: int) -> Float[Array, " products"]:
        """One period's shocks."""
        return self.scale * self._standard(key, n_products)

    @property
    def subexponential(self) -> tuple[Array, Array]:
        """The paper's (σ, Q): the least σ, then the least Q, with E|ε|ⁿ ≤ n! σ² Qⁿ⁻² / 2 for all n ≥ 1."""
        return self.scale, self._tail * self.scale

    def _sized(self, n_products: int) -> Self:
        scale = check.per_product("noise.scale", self.scale, n_products)
        return jax.tree.unflatten(jax.tree.structure(self), (scale,))


class Gaussian(AbstractNoise):
    """Normal shocks with standard deviation `scale`."""

    _tail: ClassVar[float] = math.sqrt(8 / math.pi) / 3  # The third moment binds.

    def __init__(self, scale: Any) -> None:
        self.scale = check.positive("scale", scale, 0, 1)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return jax.random.normal(key, (n_products,))


class Laplace(AbstractNoise):
    """Laplace shocks with standard deviation `scale`."""

    _tail: ClassVar[float] = math.sqrt(0.5)  # Every moment binds.

    def __init__(self, scale: Any) -> None:
        self.scale = check.positive("scale", scale, 0, 1)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return math.sqrt(0.5) * jax.random.laplace(key, (n_products,))


class Uniform(AbstractNoise):
    """Uniform shocks with standard deviation `scale`, so within ±√3 `scale`."""

    _tail: ClassVar[float] = math.sqrt(3) / 4  # The third moment binds.

    def __init__(self, scale: Any) -> None:
        self.scale = check.positive("scale", scale, 0, 1)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return math.sqrt(3) * jax.random.uniform(key, (n_products,), minval=-1, maxval=1)


KINDS: dict[str, type[AbstractNoise]] = {"gaussian": Gaussian, "laplace": Laplace, "uniform": Uniform}


def sized_noise(noise: Any, n_products: int) -> AbstractNoise:
    return check.instance("noise", noise, AbstractNoise, "pacjax.noise.Gaussian(0.5)")._sized(n_products)

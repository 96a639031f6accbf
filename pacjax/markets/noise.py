"""Demand shocks. `scale` is always the standard deviation, so the kinds differ only in their tails.

The sum of a hold's k shocks is drawn directly:

- Gaussian: normal, with k times the variance.
- Laplace: normal, given a variance that is σ² times a Gamma(k) variable.
- Uniform, k ≤ 16: the shocks are added up.
- Uniform, k > 16: σ√k (z − (z³ − 3z) / 20k) for a standard normal z. This is the one approximation: its distribution
  function errs by less than 0.01 / k².
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.labels import Aligner, Labels
from pacjax.core.numerics import root, select
from pacjax.core.random import fast_key, gamma

# Up to this many uniform shocks are added up. A longer hold's total comes from `_uniform_total`.
LONGEST_UNIFORM_SUM = 16


class Total(NamedTuple):
    """The sum of some periods' shocks. Laplace shocks are normal given a random `variance`, which is summed too."""

    shock: Float[Array, "*holds products"]
    variance: Float[Array, "*holds products"]


class AbstractNoise(eqx.Module):
    """Independent zero-mean shocks. `scale` is one number or one for each product."""

    scale: Float[Array, "*products"]
    # As in `Box`.
    labels: Labels | None = eqx.field(static=True, repr=False, default=None)
    _tail: eqx.AbstractClassVar[float]

    def _configure(self, scale: Any) -> None:
        align = Aligner()
        self.scale = check.positive("scale", align("scale", scale, "product"), 0, 1)
        self.labels = align.labels("product")

    def reordered(self, order: np.ndarray) -> Self:
        return cast(Any, type(self))(np.asarray(self.scale)[order])

    @abc.abstractmethod
    def _standard(self, key: PRNGKeyArray, n_products: int) -> Float[Array, " products"]:
        """Shocks of unit variance."""

    def sample(self, key: PRNGKeyArray, n_products: int) -> Float[Array, " products"]:
        """One period's shocks."""
        return self.scale * self._standard(fast_key(key), n_products)

    @abc.abstractmethod
    def _long_total(self, key: PRNGKeyArray, first: Int[Array, ""], periods: Int[Array, ""], single: Array) -> Total:
        """As `totals`, for one hold of two periods or more. A hold of its first period would have had `single`."""

    @abc.abstractmethod
    def take_period(self, key: PRNGKeyArray, total: Total, periods: Int[Array, ""]) -> tuple[Total, Array]:
        """Split the `total` of so many `periods` into that of all but the first, and the first one's shocks."""

    def totals(self, key: PRNGKeyArray, firsts: Int[Array, " holds"], lengths: Int[Array, " holds"]) -> Total:
        """The summed shocks of holds that begin in the periods `firsts`, for a noise with a scale for each product.

        A hold of the one period t has the shocks that `sample` gives for `fold_in(key, t)`.
        """
        single = jax.vmap(lambda first: self._of_period(key, first))(firsts)
        singles = Total(single, jnp.broadcast_to(self.scale**2, single.shape))

        def with_long_holds() -> Total:
            held = jax.vmap(self._long_total, (None, 0, 0, 0))(key, firsts, lengths, single)
            return jax.vmap(select)(lengths > 1, held, singles)

        return jax.lax.cond(jnp.any(lengths > 1), with_long_holds, lambda: singles)

    def _of_period(self, key: PRNGKeyArray, period: Array) -> Float[Array, " products"]:
        return self.sample(jax.random.fold_in(key, period), len(self.scale))

    @property
    def subexponential(self) -> tuple[Array, Array]:
        """The paper's (σ, Q): the least σ, then the least Q, with E|ε|ⁿ ≤ n! σ² Qⁿ⁻² / 2 for all n ≥ 1."""
        return self.scale, self._tail * self.scale

    def for_products(self, n_products: int) -> Self:
        scale = check.per_product("noise.scale", self.scale, n_products)
        return eqx.tree_at(lambda noise: noise.scale, self, scale)


def _streams(key: PRNGKeyArray) -> PRNGKeyArray:
    """Four keys from that of a period: two for the total of a hold that begins there, and two for its own part."""
    return jax.random.split(fast_key(key), 4)


def _take_normal_share(key: PRNGKeyArray, total: Total, share: Array) -> tuple[Total, Array]:
    """One of two normal terms given their sum, where it has this `share` of the variance: a Brownian bridge."""
    spread = root(total.variance * share * (1 - share))
    shock = share * total.shock + spread * jax.random.normal(key, spread.shape)
    return Total(total.shock - shock, total.variance * (1 - share)), shock


class Gaussian(AbstractNoise):
    """Normal shocks with standard deviation `scale`."""

    _tail: ClassVar[float] = math.sqrt(8 / math.pi) / 3  # The third moment binds.

    def __init__(self, scale: Any) -> None:
        self._configure(scale)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return jax.random.normal(key, (n_products,))

    def _long_total(self, key: PRNGKeyArray, first: Array, periods: Array, single: Array) -> Total:
        length = periods.astype(float)
        return Total(jnp.sqrt(length) * single, length * self.scale**2)

    def take_period(self, key: PRNGKeyArray, total: Total, periods: Array) -> tuple[Total, Array]:
        return _take_normal_share(_streams(key)[2], total, 1 / periods.astype(float))


class Laplace(AbstractNoise):
    """Laplace shocks with standard deviation `scale`."""

    _tail: ClassVar[float] = math.sqrt(0.5)  # Every moment binds.

    def __init__(self, scale: Any) -> None:
        self._configure(scale)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return math.sqrt(0.5) * jax.random.laplace(key, (n_products,))

    def _long_total(self, key: PRNGKeyArray, first: Array, periods: Array, single: Array) -> Total:
        """A Laplace shock is normal with an exponential variance, so a sum is normal with a gamma variance."""
        normal_key, gamma_key, _, _ = _streams(jax.random.fold_in(key, first))
        variance = gamma(gamma_key, jnp.full_like(self.scale, periods)) * self.scale**2
        return Total(jnp.sqrt(variance) * jax.random.normal(normal_key, variance.shape), variance)

    def take_period(self, key: PRNGKeyArray, total: Total, periods: Array) -> tuple[Total, Array]:
        _, _, normal_key, share_key = _streams(key)
        # One of k exponentials is a Beta(1, k − 1) share of their sum.
        others = jnp.maximum(periods - 1, 1).astype(float)
        share = -jnp.expm1(-jax.random.exponential(share_key, self.scale.shape) / others)
        return _take_normal_share(normal_key, total, jnp.where(periods > 1, share, 1.0))


class Uniform(AbstractNoise):
    """Uniform shocks with standard deviation `scale`, so within ±√3 `scale`."""

    _tail: ClassVar[float] = math.sqrt(3) / 4  # The third moment binds.

    def __init__(self, scale: Any) -> None:
        self._configure(scale)

    def _standard(self, key: PRNGKeyArray, n_products: int) -> Array:
        return math.sqrt(3) * jax.random.uniform(key, (n_products,), minval=-1, maxval=1)

    def _long_total(self, key: PRNGKeyArray, first: Array, periods: Array, single: Array) -> Total:
        offsets, length = jnp.arange(LONGEST_UNIFORM_SUM), periods.astype(float)
        shocks = jax.vmap(lambda offset: self._of_period(key, first + offset))(offsets)
        summed = jnp.sum(jnp.where((offsets < periods)[:, None], shocks, 0.0), axis=0)
        normals = jax.random.normal(_streams(jax.random.fold_in(key, first))[0], self.scale.shape)
        long = self.scale * _uniform_total(normals, length)
        return Total(jnp.where(periods <= LONGEST_UNIFORM_SUM, summed, long), length * self.scale**2)

    def take_period(self, key: PRNGKeyArray, total: Total, periods: Array) -> tuple[Total, Array]:
        """The period's own shocks, whatever the total. They add up to it only in a hold short enough to be summed."""
        return total, self.sample(key, len(self.scale))


def _uniform_total(normal: Array, periods: Array) -> Array:
    """The quantile of a sum of uniform shocks of unit variance that matches a standard `normal` one.

    This is Cornish and Fisher's expansion to first order. Its distribution function errs by less than 0.01 / periods².
    """
    return jnp.sqrt(periods) * (normal - (normal**3 - 3 * normal) / (20 * periods))


KINDS: dict[str, type[AbstractNoise]] = {"gaussian": Gaussian, "laplace": Laplace, "uniform": Uniform}


def sized_noise(noise: Any, n_products: int) -> AbstractNoise:
    return check.instance("noise", noise, AbstractNoise, "pacjax.noise.Gaussian(0.5)").for_products(n_products)

"""What a prior gives the sampler."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pacjax import _checks as check
from pacjax.inference.law import AbstractLaw
from pacjax.inference.likelihood import Likelihood, Matrix
from pacjax.inference.scales import Scales
from pacjax.markets.seller import Seller

_WALK_STEPS = 8


class Draw(NamedTuple):
    """A point of the chain: the latent structure, and the values that are Gaussian given it."""

    structure: Any
    values: Array


class AbstractPrior(eqx.Module):
    """A latent structure, and a Gaussian law of Θ given that structure."""

    # Whether `_move` also draws every value from its conditional, as `Gibbs` otherwise would.
    _move_redraws: ClassVar[bool] = False

    def _check(self, seller: Seller) -> None:
        """Raise if the seller lacks something that this prior needs."""

    def _n_terms(self, seller: Seller) -> int:
        """How many matrices of Θ's size a basis holds, for estimates of memory."""
        return 0

    def _prepare(self, scales: Scales) -> Any:
        """Whatever depends on the scales alone. The other methods receive it as `setting`."""
        return scales

    @abc.abstractmethod
    def _start(self, key: PRNGKeyArray, setting: Any) -> Any:
        """A structure to start a chain from."""

    @abc.abstractmethod
    def _law(self, structure: Any, setting: Any) -> AbstractLaw:
        """The law of the values given the structure."""

    def _revise(self, key: PRNGKeyArray, draw: Draw, setting: Any) -> Any:
        """A new structure given the values, for which the data do not matter."""
        return draw.structure

    @abc.abstractmethod
    def _move(
        self, key: PRNGKeyArray, draw: Draw, setting: Any, likelihood: Likelihood, boldness: Array | None
    ) -> tuple[Draw, Matrix | None]:
        """Move structure and values together; `boldness` is as in `AbstractLaw.draw`.

        A move that redraws the values also returns an estimate of the posterior mean.
        """

    def _support(self, structure: Any, n_products: int) -> Bool[Array, "products products"]:
        return jnp.ones((n_products, n_products), bool)

    @abc.abstractmethod
    def _describe(self, structure: Any) -> dict[str, Array]:
        """The structure's scalars, by name."""


def checked_prior(prior: Any) -> AbstractPrior:
    return check.instance("prior", prior, AbstractPrior, "pacjax.priors.L0()")


def own_law(scales: Scales) -> tuple[Array, Array]:
    """The default mean and variance of own-price slopes: the seller's guess, give or take half."""
    if scales.pinned is not None:
        return scales.pinned, jnp.zeros_like(scales.pinned)
    return scales.own_slope, (jnp.diag(scales.slopes) / 2) ** 2


def jumps(key: PRNGKeyArray, shape: tuple[int, ...], smallest: float, largest: float) -> Array:
    """Symmetric proposals over a range of sizes, so that no step size needs tuning."""
    size_key, sign_key = jax.random.split(key)
    sizes = smallest * (largest / smallest) ** jax.random.uniform(size_key, shape)
    return sizes * jax.random.normal(sign_key, shape)


def walk(key: PRNGKeyArray, log_density: Callable[[Array], Array], smallest: float) -> Float[Array, ""]:
    """A few random-walk Metropolis steps on a scalar, from 0. The whole is reversible."""
    jump_key, accept_key = jax.random.split(key)

    def step(carry: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (position, density), (jump, allowance) = carry, noise
        proposed = log_density(position + jump)
        accept = proposed > density - allowance
        return (jnp.where(accept, position + jump, position), jnp.where(accept, proposed, density)), None

    noise = jumps(jump_key, (_WALK_STEPS,), smallest, 3.0), jax.random.exponential(accept_key, (_WALK_STEPS,))
    (position, _), _ = jax.lax.scan(step, (jnp.zeros(()), log_density(jnp.zeros(()))), noise)
    return position

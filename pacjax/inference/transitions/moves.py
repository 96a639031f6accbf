"""What the parts of a transition share: its target, its running result, and the interface of a correction."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pacjax.inference.conditionals.base import AbstractConditional, Whitening
from pacjax.inference.data.likelihood import Likelihood, Matrix
from pacjax.inference.priors.base import AbstractPrior, Draw


class Target(NamedTuple):
    """The posterior that a transition leaves invariant."""

    prior: AbstractPrior
    # From `prior.prepare_setting`.
    setting: Any
    likelihood: Likelihood

    def gaussian_at(self, draw: Draw) -> AbstractConditional:
        """The prior of the values, given the structure of `draw`."""
        return self.prior.gaussian_given(draw.structure, self.setting)

    def theta(self, draw: Draw) -> Matrix:
        """Θ before any rescaling."""
        return self.gaussian_at(draw).matrix(draw.values)


class Info(NamedTuple):
    """How a move went."""

    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    moved: Bool[Array, ""]
    # Evaluations of the gradient, averaged over independent blocks.
    gradients: Float[Array, ""]


class Moved(NamedTuple):
    """Where the moves so far have led."""

    draw: Draw
    # Unbiased for the posterior mean of Z(Θ), if a move has given one.
    estimate: Matrix | None
    # Of the last move.
    info: Info
    # Of the last move that was written for a Gaussian likelihood. The step fraction is tuned by it.
    proposal_acceptance: Float[Array, ""]

    @classmethod
    def without_gradients(cls, old: Draw, new: Draw, estimate: Matrix | None, acceptance: Array) -> Self:
        changed = (_size(new.values - old.values) > 0) | (_size(new.values) == 0)
        return cls(new, estimate, Info(acceptance, jnp.zeros((), bool), changed, jnp.zeros(())), acceptance)


def _size(values: Array) -> Array:
    """Σ|values|, one axis at a time: on a CPU several times faster than `any` over all."""
    return jnp.sum(jnp.abs(values) @ jnp.ones(values.shape[-1]))


# A move that is valid for any Gaussian likelihood, with the arguments and result of `AbstractPrior.move_jointly`.
GaussianMove = Callable[[PRNGKeyArray, Draw, Any, Likelihood, Array | None], tuple[Draw, Matrix | None]]


class AbstractCorrection(eqx.Module):
    """Makes moves that were written for the likelihood of Θ valid for that of Z(Θ)."""

    @abc.abstractmethod
    def __call__(self, theta: Matrix) -> Matrix:
        """Z(Θ)."""

    @abc.abstractmethod
    def apply(self, key: PRNGKeyArray, move: GaussianMove, target: Target, draw: Draw, step_fraction: Array) -> Moved:
        """Make `move` from `draw`. If it can only be a proposal, it renews that fraction of the randomness."""

    @abc.abstractmethod
    def whiten(self, key: PRNGKeyArray, target: Target, draw: Draw) -> Whitening:
        """Coordinates for a gradient sampler, with the target's density in them."""

    def finish(self, key: PRNGKeyArray, target: Target, moved: Moved) -> Moved:
        """Any move of the correction's own, at the end of a transition."""
        return moved


class NoCorrection(AbstractCorrection):
    """Without a rescaling the likelihood is Gaussian, and every move is exact as it stands."""

    def __call__(self, theta: Matrix) -> Matrix:
        return theta

    def apply(self, key: PRNGKeyArray, move: GaussianMove, target: Target, draw: Draw, step_fraction: Array) -> Moved:
        return Moved.without_gradients(draw, *move(key, draw, target.setting, target.likelihood, None), jnp.ones(()))

    def whiten(self, key: PRNGKeyArray, target: Target, draw: Draw) -> Whitening:
        return target.gaussian_at(draw).whiten(target.likelihood, draw.values)

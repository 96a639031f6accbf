"""One Markov chain on the Gibbs posterior: a move of the structure, then one of the values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pacjax._numerics import saturating_add, select
from pacjax._random import fast_key
from pacjax.inference.health import Health
from pacjax.inference.likelihood import Likelihood, Matrix
from pacjax.inference.priors.base import AbstractPrior, Draw
from pacjax.inference.rescaling import Rescaling
from pacjax.inference.samplers import AbstractGradientSampler, AbstractSampler
from pacjax.inference.scales import Scales

# A whitened move shorter than this does not count as a move.
_LEAST_MOVE = 1e-4
_CORRECTED_ACCEPTANCE = 0.4


class Tuning(NamedTuple):
    step_size: Any  # blackjax's dual-averaging state, or None
    log_boldness: Float[Array, ""]


class Chain(NamedTuple):
    draw: Draw
    tuning: Tuning
    health: Health


class Step(NamedTuple):
    chain: Chain
    # Unbiased for the posterior mean of Z(Θ).
    estimate: Matrix
    # Evaluations of the gradient, averaged over independent blocks.
    gradients: Float[Array, ""]


class _Outcome(NamedTuple):
    acceptance: Float[Array, ""]
    divergent: Bool[Array, ""]
    moved: Bool[Array, ""]
    gradients: Float[Array, ""]


class Kernel(eqx.Module):
    """The transition of a chain whose target is prior × likelihood(Z(Θ))."""

    prior: AbstractPrior
    sampler: AbstractSampler
    rescaling: Rescaling | None

    def start(self, key: PRNGKeyArray, scales: Scales) -> Chain:
        structure_key, values_key = jax.random.split(fast_key(key))
        setting = self.prior._prepare(scales)
        structure = self.prior._start(structure_key, setting)
        draw = Draw(structure, self.prior._law(structure, setting).sample(values_key))
        step_size = None
        if isinstance(self.sampler, AbstractGradientSampler):
            # blackjax draws the step size towards ten times the one that it is given.
            state = _dual_averaging(self.sampler)[0](self.sampler._largest_step / 10)
            state = state._replace(log_step_size=state.mu, log_step_size_avg=state.mu)
            step_size = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
        return Chain(draw, Tuning(step_size, jnp.zeros(())), Health.fresh())

    def theta(self, draw: Draw, scales: Scales) -> Matrix:
        """Z(Θ) at a point of the chain."""
        theta = self.prior._law(draw.structure, self.prior._prepare(scales)).matrix(draw.values)
        return theta if self.rescaling is None else self.rescaling(theta)

    def step(
        self, key: PRNGKeyArray, chain: Chain, scales: Scales, likelihood: Likelihood, *, adapt: Array | bool
    ) -> Step:
        revise_key, move_key, values_key, stretch_key = jax.random.split(fast_key(key), 4)
        prior, (draw, tuning, health) = self.prior, chain
        setting = prior._prepare(scales)
        boldness = None if self.rescaling is None else jnp.exp(tuning.log_boldness)

        def gaussian(key: PRNGKeyArray, move: Callable, draw: Draw) -> tuple[Draw, Matrix | None, _Outcome]:
            """Apply a move that was written for a Gaussian likelihood."""
            if self.rescaling is None:
                (moved, estimate), acceptance = move(key, draw, setting, likelihood, None), jnp.ones(())
            else:
                estimate, (moved, acceptance) = (
                    None,
                    self.rescaling.correct(
                        key,
                        lambda key, surrogate: move(key, draw, setting, surrogate, boldness)[0],
                        lambda point: prior._law(point.structure, setting).matrix(point.values),
                        likelihood,
                        draw,
                    ),
                )
            changed = (_size(moved.values - draw.values) > 0) | (_size(moved.values) == 0)
            return moved, estimate, _Outcome(acceptance, jnp.zeros((), bool), changed, jnp.zeros(()))

        law = prior._law(draw.structure, setting)
        draw = draw._replace(values=jnp.where(law.variance > 0, draw.values, law.mean))
        draw = draw._replace(structure=prior._revise(revise_key, draw, setting))
        draw, estimate, outcome = gaussian(move_key, prior._move, draw)
        if not isinstance(self.sampler, AbstractGradientSampler) and not prior._move_redraws:
            draw, estimate, outcome = gaussian(values_key, self._redraw, draw)
        # Boldness follows the acceptance of whichever move used it.
        log_boldness = tuning.log_boldness + 0.2 * (outcome.acceptance - _CORRECTED_ACCEPTANCE)
        log_boldness = jnp.clip(log_boldness, jnp.log(0.5 / draw.values.size), 0.0)

        step_size = tuning.step_size
        if isinstance(self.sampler, AbstractGradientSampler):
            log_step = jnp.where(adapt, step_size.log_step_size, step_size.log_step_size_avg)
            draw, fallback, outcome = self._follow_gradient(values_key, draw, setting, likelihood, log_step)
            estimate = fallback() if estimate is None else estimate
            step_size = _tune(self.sampler, step_size, outcome.acceptance)
        if self.rescaling is not None:
            law = prior._law(draw.structure, setting)
            draw = draw._replace(values=self.rescaling.stretch(stretch_key, law, likelihood, draw.values))
            estimate = self.rescaling(law.matrix(draw.values))
        assert estimate is not None
        tuning = select(jnp.asarray(adapt), Tuning(step_size, log_boldness), tuning)
        health = health.record(outcome.acceptance, outcome.divergent, outcome.moved)
        return Step(Chain(draw, tuning, health), estimate, outcome.gradients)

    def _redraw(
        self, key: PRNGKeyArray, draw: Draw, setting: Any, likelihood: Likelihood, boldness: Array | None
    ) -> tuple[Draw, Matrix]:
        values, estimate = self.prior._law(draw.structure, setting).draw(key, likelihood, draw.values, boldness)
        return draw._replace(values=values), estimate

    def _follow_gradient(
        self, key: PRNGKeyArray, draw: Draw, setting: Any, likelihood: Likelihood, log_step: Array
    ) -> tuple[Draw, Callable[[], Matrix], _Outcome]:
        sampler = self.sampler
        assert isinstance(sampler, AbstractGradientSampler)
        frame_key, step_key = jax.random.split(key)
        law = self.prior._law(draw.structure, setting)
        if self.rescaling is None:
            frame = law.frame(likelihood, draw.values)
        else:
            frame = self.rescaling.frame(frame_key, law, likelihood, draw.values)
        step_size = jnp.minimum(jnp.exp(log_step), sampler._largest_step)

        def block(key: PRNGKeyArray, free: Array, terms: tuple[Array, ...]) -> Any:
            return sampler._step(key, lambda z: frame.log_density(z, terms), free, step_size)

        keys = jax.random.split(step_key, len(frame.free))
        z, acceptance, divergent, gradients = jax.vmap(block)(keys, frame.free, frame.terms)
        # The kernels are reversible, so refusing what breaks a sign constraint leaves the
        # constrained posterior invariant, and they need not see the wall.
        allowed = law.allows(draw.values + frame.step(z))
        allowed = allowed if len(allowed) == len(z) else jnp.all(allowed, keepdims=True)
        z = jnp.where(allowed[:, None] & frame.free, z, 0.0)
        moved = jnp.any(jnp.abs(z) > _LEAST_MOVE) | ~jnp.any(frame.free)
        outcome = _Outcome(
            jnp.mean(allowed * jnp.nan_to_num(acceptance)), jnp.any(divergent), moved, jnp.mean(gradients)
        )
        return draw._replace(values=draw.values + frame.step(z)), frame.estimate, outcome


def _size(values: Array) -> Array:
    """Σ|values|, one axis at a time: on a CPU several times faster than `any` over all."""
    return jnp.sum(jnp.abs(values) @ jnp.ones(values.shape[-1]))


def _dual_averaging(sampler: AbstractGradientSampler) -> tuple[Callable, Callable, Callable]:
    # A gentler gain than blackjax's default: whitening leaves little to tune, and a policy never stops tuning.
    return dual_averaging_adaptation(sampler.target_acceptance, gamma=0.2)


def _tune(sampler: AbstractGradientSampler, state: Any, acceptance: Array) -> Any:
    # At the largest step, high acceptance is ignored: credit saved up there would delay a later fall.
    capped = state.log_step_size >= jnp.log(sampler._largest_step)
    acceptance = jnp.where(capped, jnp.minimum(acceptance, sampler.target_acceptance), acceptance)
    state = _dual_averaging(sampler)[1](state, acceptance)
    return state._replace(step=saturating_add(state.step, 0))

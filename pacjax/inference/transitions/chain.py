"""One Markov chain on the Gibbs posterior."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core.derivatives import without_derivative
from pacjax.core.random import fast_key
from pacjax.inference.data.likelihood import Likelihood, Matrix
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Statistics
from pacjax.inference.diagnostics.health import Health
from pacjax.inference.priors.base import AbstractPrior, Draw
from pacjax.inference.samplers.base import AbstractSampler
from pacjax.inference.transitions.moves import AbstractCorrection, NoCorrection, Target

# The step fraction is tuned until a rescaling accepts this share of the Gaussian moves' proposals.
_PROPOSAL_ACCEPTANCE = 0.4


class Chain(NamedTuple):
    draw: Draw
    # The sampler's own, for each block.
    sampler: Any
    log_step_fraction: Float[Array, ""]
    health: Health


class Step(NamedTuple):
    chain: Chain
    # Unbiased for the posterior mean of Z(Θ).
    estimate: Matrix
    # Evaluations of the gradient, averaged over independent blocks.
    gradients: Float[Array, ""]


class Kernel(eqx.Module):
    """The transition of a chain whose target is prior × likelihood(Z(Θ))."""

    prior: AbstractPrior
    sampler: AbstractSampler
    correction: AbstractCorrection = eqx.field(default_factory=NoCorrection)

    def start(self, key: PRNGKeyArray, scales: Scales) -> Chain:
        structure_key, values_key, sampler_key = jax.random.split(fast_key(key), 3)
        setting = self.prior.prepare_setting(scales)
        structure = self.prior.initial_structure(structure_key, setting)
        draw = Draw(structure, self.prior.gaussian_given(structure, setting).sample(values_key))

        def blocks() -> Array:
            no_data = Likelihood.of(Statistics.empty(scales.n_products), None, scales.noise**2)
            return self.correction.whiten(key, Target(self.prior, setting, no_data), draw).free

        return Chain(
            draw, self.sampler.init_blocks(sampler_key, jax.eval_shape(blocks).shape), jnp.zeros(()), Health.fresh()
        )

    def theta(self, draw: Draw, scales: Scales) -> Matrix:
        """Z(Θ) at a point of the chain."""
        gaussian = self.prior.gaussian_given(draw.structure, self.prior.prepare_setting(scales))
        return self.correction(gaussian.matrix(draw.values))

    def step(
        self, key: PRNGKeyArray, chain: Chain, scales: Scales, likelihood: Likelihood, *, adapt: Array | bool
    ) -> Step:
        """Move the structure, then the values, and let the correction finish. With `adapt`, tune the moves too."""
        keys, tuning = jax.random.split(fast_key(key), 4), jnp.asarray(adapt)
        prior, correction, scales, likelihood = without_derivative((self.prior, self.correction, scales, likelihood))
        target = Target(prior, prior.prepare_setting(scales), likelihood)
        step_fraction = jnp.exp(chain.log_step_fraction)

        # In a policy the setting changes between transitions, and with it any value that the prior fixes.
        gaussian = target.gaussian_at(chain.draw)
        draw = chain.draw._replace(values=jnp.where(gaussian.variance > 0, chain.draw.values, gaussian.mean))
        # The first move is efficient once the data pin the values down, and the second while they say little.
        draw = draw._replace(structure=prior.resample_structure(keys[0], draw, target.setting))
        moved = correction.apply(keys[1], prior.move_jointly, target, draw, step_fraction)
        moved, sampler = without_derivative(self.sampler).move_values(
            keys[2], chain.sampler, target, correction, moved, step_fraction, tuning
        )
        draw, estimate, info, proposal_acceptance = correction.finish(keys[3], target, moved)
        assert estimate is not None

        tuned = chain.log_step_fraction + 0.2 * (proposal_acceptance - _PROPOSAL_ACCEPTANCE)
        log_step_fraction = jnp.where(
            tuning, jnp.clip(tuned, math.log(0.5 / draw.values.size), 0.0), chain.log_step_fraction
        )
        health = chain.health.record(info.acceptance, info.divergent, info.moved)
        return Step(Chain(draw, sampler, log_step_fraction, health), estimate, info.gradients)

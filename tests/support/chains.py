"""Many short, independent chains, so that standard errors need no estimate of autocorrelation."""

import dataclasses
import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import pacjax as pj
from pacjax.core.compilation import compiled
from pacjax.inference.data.likelihood import Arrival, Axes, Likelihood
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Statistics
from pacjax.inference.samplers.gradient import AbstractGradientSampler
from pacjax.inference.transitions.chain import Kernel
from pacjax.inference.transitions.rescaling import checked_rescaling

N_CHAINS, N_WARMUP, N_DRAWS = 256, 120, 160
NOISE, BASELINE, NORM_BOUND = 0.5, 2.0, 1.3
# Every chain waits for the longest trajectory of all.
NUTS = functools.partial(pj.samplers.NUTS, max_doublings=3)
SAMPLERS = {"gibbs": pj.samplers.Gibbs, "hmc": pj.samplers.HMC, "mala": pj.samplers.MALA, "nuts": NUTS}
GRADIENT_SAMPLERS = [name for name in SAMPLERS if name != "gibbs"]
ADAPTED = {
    "barker": functools.partial(pj.samplers.Blackjax, blackjax.barker, step_size=0.9),
    "ghmc": functools.partial(pj.samplers.Blackjax, "ghmc", step_size=0.7, alpha=0.3, delta=0.15),
}


class AnyGradientSampler(AbstractGradientSampler):
    """The gradient sampler at a traced index, so that one compilation of a prior's moves serves them all."""

    samplers: tuple
    index: jax.Array

    @classmethod
    def named(cls, name, among):
        return cls(tuple(SAMPLERS[each]() for each in among), np.asarray(among.index(name)))

    @property
    def target_acceptance(self):
        return jnp.array([sampler.target_acceptance for sampler in self.samplers])[self.index]

    @property
    def largest_step_size(self):
        return jnp.array([sampler.largest_step_size for sampler in self.samplers])[self.index]

    def transition(self, key, log_density, free, step_size):
        def take(sampler):
            return jax.tree.map(jnp.asarray, sampler.transition(key, log_density, free, step_size))

        return jax.lax.switch(self.index, [functools.partial(take, sampler) for sampler in self.samplers])


class GibbsOr(pj.samplers.AbstractSampler):
    """Gibbs or the `other` sampler by a traced flag, for the same reason."""

    other: pj.samplers.AbstractSampler
    is_gibbs: jax.Array

    def init_blocks(self, key, shape):
        return self.other.init_blocks(key, shape)

    def move_values(self, *given):
        moves = (functools.partial(sampler.move_values, *given) for sampler in (pj.samplers.Gibbs(), self.other))
        return jax.lax.cond(self.is_gibbs, *moves)


class Leaning(pj.priors.AbstractGaussian):
    """A user's prior: cross effects of a learned mean and size. That of price 2 on demand 0 is fixed at 0.1."""

    latents = ("mean", "size")

    def cross_effects(self, latent, features):
        fixed = jnp.zeros((len(features),) * 2, bool).at[0, 2].set(True)
        return jnp.where(fixed, 0.1, 0.2 * latent["mean"]), jnp.where(fixed, 0.0, 0.3 * jnp.exp(0.5 * latent["size"]))


def run_chains(keys, kernel, scales, likelihoods, in_one_block, n_warmup):
    def run(key, likelihood):
        if in_one_block:
            axes = Axes.of(likelihood.scatter, scales.price)
            likelihood = dataclasses.replace(likelihood, axes=axes, arrival=Arrival.ALL_AT_ONCE)

        def step(chain, index):
            step_key = jax.random.fold_in(key, index)
            chain, estimate, _ = kernel.step(step_key, chain, scales, likelihood, adapt=index < n_warmup)
            return chain, (kernel.theta(chain.draw, scales), estimate)

        start = kernel.start(jax.random.fold_in(key, n_warmup + N_DRAWS), scales)
        return jax.lax.scan(step, start, jnp.arange(n_warmup + N_DRAWS))[1]

    return jax.vmap(run)(keys, likelihoods)


shared_program = compiled(run_chains)


def chains(prior, sampler, n_products, rescale="none", features=None, shared=()):
    """A function from a history, common or one for each chain, to draws and to the kernel's estimates of the mean.

    Gibbs and the `shared` gradient samplers have one program. Any other is traced afresh, and so sees a patch.
    """
    # Barker's moves are no longer than its step size, and a chain may start hundreds of those from the posterior.
    in_one_block, n_warmup = sampler == "block", 1000 if sampler == "barker" else N_WARMUP
    if shared and sampler in ("gibbs", *shared):
        other = AnyGradientSampler.named(shared[0] if sampler == "gibbs" else sampler, shared)
        run, sampler = shared_program, GibbsOr(other, np.asarray(sampler == "gibbs"))
    else:
        run, sampler = (
            compiled(lambda *given: run_chains(*given)),
            (SAMPLERS | ADAPTED)["gibbs" if in_one_block else sampler](),
        )
    kernel = Kernel(prior, sampler, checked_rescaling(rescale, NORM_BOUND))
    seller = pj.Seller(n_products, pj.Box(0, 2), pj.noise.Gaussian(NOISE), baseline=BASELINE, features=features)
    scales = Scales.of(seller, Statistics.empty(n_products).means)

    def sample(prices, responses):
        responses = np.broadcast_to(responses, (N_CHAINS, *prices.shape[-2:]))
        if prices.ndim == 3:  # A history for each row, with no term for its mean.
            zeros, cross = np.zeros(n_products), np.einsum("cti,itj->cij", responses, prices)
            parts = prices.transpose(0, 2, 1) @ prices, zeros, 0.0
            target = np.zeros((N_CHAINS, n_products))
        else:
            mean = prices.sum(axis=0) / max(len(prices), 1)
            centred = prices - mean
            parts, cross = (centred.T @ centred, mean, float(len(prices))), responses.transpose(0, 2, 1) @ centred
            target = responses.sum(axis=1) / max(len(prices), 1)
        shared = *parts, np.full(n_products, NOISE**2)
        scatter, mean, weight, variance = (np.broadcast_to(x, (N_CHAINS, *np.shape(x))) for x in shared)
        likelihood = Likelihood(scatter, cross, mean, target, weight, variance)
        outputs = run(jax.random.split(jax.random.key(1), N_CHAINS), kernel, scales, likelihood, in_one_block, n_warmup)
        return [np.asarray(output[:, n_warmup:], float) for output in outputs]

    return sample


def history(rng, theta, n_periods, spread, common=0.0):
    """Prices around 1, with `spread` of their own and `common` spread along one line, and demand less the baseline."""
    prices = 1 + spread * rng.normal(size=(n_periods, len(theta))) + common * rng.normal(size=(n_periods, 1))
    return prices, prices @ np.transpose(theta) + NOISE * rng.normal(size=prices.shape)

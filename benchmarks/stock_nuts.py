"""Stock NUTS on the `Shrinkage` posterior, from blackjax and from NumPyro: the rivals of pacjax's samplers.

Both have their library's defaults: window adaptation of the step size and of a diagonal mass matrix.
"""

import functools
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer
from blackjax.adaptation.base import get_filter_adapt_info_fn

from pacjax.bench.problems import Problem
from pacjax.bench.samplers import Stretch


class Target:
    """The posterior of `Shrinkage()`, on a vector that holds log τ and then Θ.

    Args:
        problem: The history.
        raw: Whether each gradient reads the whole history, rather than V and B.
        centred: Whether the vector holds Θ itself, rather than Θ in its prior standard deviations.
    """

    def __init__(self, problem: Problem, *, raw: bool, centred: bool) -> None:
        self.problem, self.raw, self.centred, self.n = problem, raw, centred, len(problem.baseline)
        scales, _ = problem.posterior()
        self.mean, self.slopes = np.diag(scales.own_slope), np.asarray(scales.slopes)
        prices, self.responses = problem.prices.astype(float), problem.demands - problem.baseline
        # V and B enter through V and the least-squares fit, so that float32 loses nothing to cancellation.
        self.gram, self.fit = prices.T @ prices, np.linalg.lstsq(prices, self.responses)[0].T
        self.least = self.responses.T - self.fit @ prices.T

    def _spread(self, position: jax.Array) -> jax.Array:
        return self.slopes * jnp.where(np.eye(self.n, dtype=bool), 0.5, jnp.exp(position[0]) / self.n)

    def theta(self, position: jax.Array) -> jax.Array:
        values = position[1:].reshape(self.n, self.n)
        return values if self.centred else self.mean + self._spread(position) * values

    def start(self) -> jax.Array:
        """At the least-squares fit."""
        values = self.fit if self.centred else (self.fit - self.mean) / self._spread(jnp.zeros(1))
        return jnp.append(0.0, values.ravel())

    def log_density(self, position: jax.Array) -> jax.Array:
        theta, noise = self.theta(position), self.problem.noise[:, None]
        if self.raw:
            residuals = self.responses.T - theta @ self.problem.prices.T
            # Less the least-squares fit's, so that both forms give the same number.
            misfit = jnp.sum((residuals**2 - self.least**2) / noise**2)
        else:
            gap = (theta - self.fit) / noise
            misfit = jnp.sum(gap * (gap @ self.gram))
        if not self.centred:
            return -(misfit + jnp.sum(position**2)) / 2
        squares = position[0] ** 2 + jnp.sum(((theta - self.mean) / self._spread(position)) ** 2)
        return -(misfit + squares) / 2 - self.n * (self.n - 1) * position[0]


# From a key to a tuned chain, and from a chain to the next, with its position and its number of gradients.
Sampler = tuple[Callable[[jax.Array], Any], Callable[[Any], tuple[Any, jax.Array, jax.Array]]]


def with_blackjax(target: Target, n_warmup: int) -> Sampler:
    def tune(key: jax.Array) -> Any:
        key, warmup_key = jax.random.split(key)
        warmup = blackjax.window_adaptation(
            blackjax.nuts, target.log_density, adaptation_info_fn=get_filter_adapt_info_fn()
        )
        return key, *warmup.run(warmup_key, target.start(), n_warmup)[0]

    def step(chain: Any) -> tuple[Any, jax.Array, jax.Array]:
        (key, step_key), state, parameters = jax.random.split(chain[0]), *chain[1:]
        state, info = blackjax.nuts(target.log_density, **parameters).step(step_key, state)
        return (key, state, parameters), state.position, info.num_integration_steps

    return tune, step


def with_numpyro(target: Target, n_warmup: int) -> Sampler:
    kernel = numpyro.infer.NUTS(potential_fn=lambda position: -target.log_density(position))
    transition = functools.partial(kernel.sample, model_args=(), model_kwargs={})
    # This also sets the kernel up, which chains that were tuned on another target need too.
    first = kernel.init(jax.random.key(0), n_warmup, target.start())

    def tune(key: jax.Array) -> Any:
        return jax.lax.fori_loop(0, n_warmup, lambda _, state: transition(state), first._replace(rng_key=key))

    def step(state: Any) -> tuple[Any, jax.Array, jax.Array]:
        state = transition(state)
        return state, state.z, state.num_steps

    return tune, step


def tune(sampler: Sampler, n_chains: int) -> Any:
    return jax.jit(lambda keys: jax.lax.map(sampler[0], keys))(jax.random.split(jax.random.key(0), n_chains))


class StockChains:
    """Each call continues the tuned `chains` for `n_draws` transitions.

    They run one after another. On a CPU they are no faster side by side, where all wait for the longest trajectory.
    """

    def __init__(self, target: Target, sampler: Sampler, chains: Any, n_draws: int) -> None:
        def transition(chain: Any, _: None) -> tuple[Any, Stretch]:
            chain, position, gradients = sampler[1](chain)
            return chain, Stretch(target.theta(position), gradients)

        def carry_on(chain: Any) -> tuple[Any, Stretch]:
            return jax.lax.scan(transition, chain, length=n_draws)

        self._chains = chains
        self._continue = jax.jit(lambda chains: jax.lax.map(carry_on, chains)).lower(self._chains).compile()

    def __call__(self) -> Stretch:
        self._chains, stretch = self._continue(self._chains)
        return stretch

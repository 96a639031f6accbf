"""Random numbers in the forms that compile soonest, and that a CPU draws fastest.

Markets come from JAX's default generator. Shocks, policies and Markov chains use dozens of keys in a step, and XLA
writes a generator's rounds out at each use. So they draw from SplitMix64 (Steele, Lea and Flood, 2014), which passes
the BigCrush tests with a fraction of the operations of JAX's generators.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

# A state of 64 bits, with the high half first. That is also the form of JAX's default keys.
Words = UInt32[Array, "2"]

_INCREMENT = 0x9E3779B97F4A7C15
# So many numbers of one state are worth an operation of their own.
_MANY = 16
_CANDIDATES = 16


def _splitmix(state: Words, numbers: Array, increment: int) -> Array:
    """The outputs of these `numbers`, counted from 0. JAX must be in its 64-bit mode."""
    high, low = (lax.convert_element_type(word, np.uint64) for word in state)
    first = lax.add(lax.bitwise_or(lax.shift_left(high, np.uint64(32)), low), np.uint64(increment))
    if numbers.size >= _MANY:
        # XLA would join the two words anew for each number.
        first = lax.optimization_barrier(first)
    bits = lax.add(first, lax.mul(lax.convert_element_type(numbers, np.uint64), np.uint64(increment)))
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = lax.mul(lax.bitwise_xor(bits, lax.shift_right_logical(bits, np.uint64(shift))), np.uint64(factor))
    return lax.bitwise_xor(bits, lax.shift_right_logical(bits, np.uint64(31)))


def _numbered(shape: Any) -> Array:
    return lax.reshape(lax.iota(np.uint64, math.prod(shape)), shape)


def _leading(bits: Array, width: int) -> Array:
    return lax.convert_element_type(lax.shift_right_logical(bits, np.uint64(64 - width)), f"uint{width}")


def _bits(state: Words, width: int, shape: Any) -> Array:
    with jax.enable_x64(True):
        return _leading(_splitmix(state, _numbered(shape), _INCREMENT), width)


def _children(state: Words, numbers: Array) -> Array:
    """New states are the outputs before this state, so they share none with its own random bits."""
    with jax.enable_x64(True):
        bits = _splitmix(state, numbers, 2**64 - _INCREMENT)
        # Both halves by one shift. A stack of the two would be a kernel of its own for every split.
        shape = *bits.shape, 2
        shifts = lax.sub(np.uint64(32), lax.mul(np.uint64(32), lax.broadcasted_iota(np.uint64, shape, bits.ndim)))
        halves = lax.shift_right_logical(lax.broadcast_in_dim(bits, shape, range(bits.ndim)), shifts)
        return lax.convert_element_type(halves, np.uint32)


def _split(state: Words, shape: Any) -> Array:
    with jax.enable_x64(True):
        return _children(state, _numbered(shape))


_GENERATOR: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=_split,
    random_bits=_bits,
    fold_in=lambda state, number: _children(state, jnp.asarray(number)),
    name="splitmix64",
    tag="smx",
)


def seed_key(seed: int) -> PRNGKeyArray:
    """The key of a seed, whatever generator and offset of seeds JAX is set to."""
    words: Any = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fast_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A SplitMix64 key to use in place of `key`. Hand a part only a `plain_key`."""
    return _retyped(key, _GENERATOR)


def is_fast(key: PRNGKeyArray) -> bool:
    """If so, the key of a number in a `split` is the one that `fold_in` gives for that number."""
    return bool(jax.random.key_impl(key) == _GENERATOR)


def plain_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key of JAX's default kind, which `jax.random.poisson` needs. Changing the kind costs nothing."""
    return _retyped(key, "threefry2x32")


def folded_key(key: PRNGKeyArray, number: Array | int) -> PRNGKeyArray:
    """As `jax.random.fold_in`, by SplitMix64. The result is a `plain_key`."""
    return plain_key(jax.random.fold_in(fast_key(key), number))


def _retyped(key: PRNGKeyArray, generator: Any) -> PRNGKeyArray:
    words = jax.random.key_data(key)
    return jax.random.wrap_key_data(
        words if words.shape[-1] == 2 else jax.random.bits(key, (2,), "uint32"), impl=generator
    )


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Never 0 or 1, so that logarithms and quantiles are finite."""
    return jax.random.uniform(key, shape, minval=jnp.finfo(jnp.result_type(float)).eps / 2)


def gamma(key: PRNGKeyArray, shape: Array | float) -> Array:
    """A gamma variable for each `shape` of 1 or more, by Marsaglia and Tsang's rejection method.

    `jax.random.gamma` loops, and with a fast key it takes the members of a batch one at a time. This
    tries several candidates at once. Each passes with a chance above 0.95, so all fail less than once in 10²⁰.
    """
    return _first(*_gamma_candidates(key, jnp.asarray(shape)))


def beta_below(key: PRNGKeyArray, shapes: Array, limit: Array) -> Array:
    """A beta variable of two `shapes`, each 1 or more, given that it is below `limit`. NaN if no candidate is."""
    gammas, passed = _gamma_candidates(key, shapes)
    shares = gammas[:, 0] / (gammas[:, 0] + gammas[:, 1])
    passed = passed[:, 0] & passed[:, 1] & (shares < limit)
    return _first(jnp.where(passed, shares, jnp.nan), passed)


def gamma_candidate(shape: Array, normal: Array, log_uniform: Array) -> tuple[Array, Array]:
    """One of `gamma`'s candidates from its random numbers, and whether it passes."""
    centre = shape - 1 / 3
    step = normal / jnp.sqrt(9 * centre)
    # NaN, and so a failure, where the candidate is negative.
    log_chance = normal**2 / 2 + centre * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
    return centre * (1 + step) ** 3, log_uniform < log_chance


def _gamma_candidates(key: PRNGKeyArray, shape: Array) -> tuple[Array, Array]:
    (normal_key, uniform_key), size = jax.random.split(key), (_CANDIDATES, *shape.shape)
    return gamma_candidate(shape[None], jax.random.normal(normal_key, size), jnp.log(open_uniform(uniform_key, size)))


def _first(candidates: Array, passed: Array) -> Array:
    """Along the first axis. If none passed, the last."""
    places = lax.broadcasted_iota(int, passed.shape, 0)
    first = jnp.min(jnp.where(passed, places, _CANDIDATES - 1), axis=0, keepdims=True)
    return jnp.sum(jnp.where(places == first, candidates, 0.0), axis=0)


def any_gamma(key: PRNGKeyArray, shape: Array) -> Array:
    """For each `shape` a above 0: a gamma variable of shape a + 1, times a uniform number to the power 1 / a."""
    gamma_key, uniform_key = jax.random.split(key)
    return gamma(gamma_key, shape + 1) * open_uniform(uniform_key, shape.shape) ** (1 / shape)

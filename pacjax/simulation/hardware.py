"""The local devices, and how many seeds to run side by side on one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from pacjax.core import machine
from pacjax.core.parts import foreign_parts
from pacjax.markets.base import AbstractMarket
from pacjax.markets.seller import Seller
from pacjax.pricing.estimators.base import Effort

_GIB = 2**30
_FEW_SEEDS, _BRIEF_WORK = 8, 5 * 10**7


def devices() -> Sequence[Any]:
    """The local devices, or the one that the caller chose with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


class Hardware(NamedTuple):
    platform: str
    kind: str
    # Blocks that run at once: one for each accelerator, or for each core of a CPU.
    lanes: int
    # Bytes of one accelerator. None on a CPU.
    memory: int | None

    @classmethod
    def local(cls) -> Self:
        first = devices()[0]
        if first.platform == "cpu":
            return cls("cpu", first.device_kind, machine.cores(), None)
        memory = (first.memory_stats() or {}).get("bytes_limit", 8 * _GIB)
        return cls(first.platform, first.device_kind, len(devices()), memory)


def seed_bytes(seller: Seller, effort: Effort) -> int:
    """A generous estimate of the memory that one seed needs while it runs."""
    return jnp.result_type(float).itemsize * seller.n_products * (effort.matrices * seller.n_products + 500)


def least_seed_bytes(market: AbstractMarket, seller: Seller, effort: Effort) -> int:
    """What one seed needs if it is played in place. No layout needs less. The clairvoyant makes copies of Θ."""
    entries = effort.matrices_in_place * seller.n_products**2
    of_market = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(market))
    return jnp.result_type(float).itemsize * max(entries, 3 * of_market * (not foreign_parts(market)), 1)


def lanes_that_fit(bytes_per_block: int, hardware: Hardware) -> int:
    """The cores of a CPU share its memory, of which they may plan on three quarters."""
    available = machine.memory() if hardware.memory is None else None
    return hardware.lanes if available is None else min(max(3 * available // (4 * bytes_per_block), 1), hardware.lanes)


def default_block_size(n_seeds: int, bytes_per_seed: int, hardware: Hardware) -> int:
    """The least power of two that gives each lane one block, unless that is too wide for the device.

    Each size is compiled anew, and powers of two keep them few. On an accelerator a block takes up to half of the
    memory. On a CPU a block shares the fixed cost of each operation, until its matrices outgrow the cache: at 64
    seeds of 20 products.
    """
    for_each_lane = 2 ** max(0, math.ceil(math.log2(n_seeds / hardware.lanes)))
    return min(for_each_lane, _widest(bytes_per_seed, hardware.memory))


def _widest(bytes_per_seed: int, memory: int | None) -> int:
    budget = min(11 * 2**20, 512 * bytes_per_seed) if memory is None else memory / 2
    return 2 ** max(0, math.floor(math.log2(budget / bytes_per_seed)))


def fills_a_core(block_size: int, bytes_per_seed: int) -> bool:
    return block_size >= _widest(bytes_per_seed, None)


def notebook_block_size(n_seeds: int, bytes_per_seed: int, hardware: Hardware, work_of_a_seed: int) -> int:
    """As `default_block_size`, but one size serves all runs of a few seeds that it plays within about a second."""
    if n_seeds <= 2 * _FEW_SEEDS and _FEW_SEEDS * work_of_a_seed <= _BRIEF_WORK:
        return min(_FEW_SEEDS, _widest(bytes_per_seed, hardware.memory))
    return default_block_size(n_seeds, bytes_per_seed, hardware)

"""Kernels that have one form for a CPU and another for accelerators."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def for_this_machine() -> contextlib.AbstractContextManager:
    """Around the tracing of a program that will run here, and so needs no form for a device that is absent.

    JAX keeps traces apart by their default device. A context of our own would do that too, but making one discards all
    that the user has compiled.
    """
    return jax.default_device("cpu") if jax.default_backend() == "cpu" else contextlib.nullcontext()


def _is_for_a_cpu() -> bool:
    return jax.default_device.value == "cpu"


def set_apart(tree: T) -> T:
    """On a CPU, finish all of `tree` before any of it is used, and merge no work across it.

    Only programs that are `compiled_for_speed` heed it. An accelerator does better to merge.
    """
    return jax.lax.optimization_barrier(tree) if _is_for_a_cpu() else tree


def by_platform(*arguments: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """As `lax.platform_dependent`, which always traces both forms."""
    if _is_for_a_cpu():
        return cpu(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=default)

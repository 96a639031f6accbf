"""How pacjax's kernels are jitted."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from pacjax._checks import is_traced

F = TypeVar("F", bound=Callable[..., Any])

# The programs are hundreds of tiny loops. On a CPU these options about halve their compilation, at
# little cost in speed.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def inside_transformation(*arguments: Any) -> bool:
    """Whether the caller is under jit, vmap or the like. Inside jit even a constant is traced."""
    return is_traced(arguments, jax.device_put(0))


@functools.cache
def _options() -> dict[str, Any]:
    """Those options that this version of XLA still knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compiled(function: F) -> F:
    """Jit `function` with full-precision matrix products, which GPUs and TPUs do not default to.

    The kernels mix counts and flags with floats, whatever promotion the caller has chosen for their own code.
    """

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    # Only the outermost jit may have compiler options.
    nested = eqx.filter_jit(precise)
    outermost = functools.cache(lambda: eqx.filter_jit(precise, compiler_options=_options()))  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (nested if inside_transformation(args, kwargs) else outermost())(*args, **kwargs)

    return cast(F, call)

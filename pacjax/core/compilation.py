"""How pacjax's kernels are jitted."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend import source_info_util

from pacjax.core.checks import is_traced
from pacjax.core.packing import Packed
from pacjax.core.parts import foreign_parts, snapshot
from pacjax.core.platforms import for_this_machine

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]

# The programs are hundreds of tiny loops. On a CPU these options about halve their compilation, at
# little cost in speed unless the loops are long.
_QUICK_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# This halves it again, and the code runs three to eight times more slowly.
_UNOPTIMISED_OPTIONS = (*_QUICK_OPTIONS, ("xla_backend_optimization_level", 0))
# Work that XLA moves out of a loop becomes kernels of its own, and only many turns repay their compilation.
_HOISTING = "while-loop-invariant-code-motion"
# In order: keep barriers; do not merge a tiny loop into one kernel, which cannot hold a barrier; sum in one pass.
_UNWANTED_PASSES = "cse_barrier_expander,small-while-loop-hoisting,tree_reduction_rewriter"
# Where each core has a block of its own, no operation need be split among threads.
_SPLITTING = "cpu-parallel-task-assigner"
# For long loops over the last axis, as `vmap_last` makes them.
_SPEED_OPTIONS = (
    # XLA's own loops sum such arrays several times as fast as the library that it would call. That is left the products
    # of matrices, where it is the faster for thin ones.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_disable_hlo_passes", f"{_UNWANTED_PASSES},{_SPLITTING}"),
    ("xla_llvm_disable_expensive_passes", True),
)


def inside_transformation(*arguments: Any) -> bool:
    """Whether the caller is under jit, vmap or the like. Inside jit even a constant is traced."""
    return is_traced(arguments, jax.device_put(0))


_accepted: dict[str, bool] = {}


def _accepts(name: str, value: Any) -> bool:
    """Each trial is a compilation, so one is made for each name."""
    if name not in _accepted:
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            _accepted[name] = False
    return _accepted.setdefault(name, True)


@functools.cache
def _known(options: Options) -> Options:
    """Those options that this version of XLA still knows."""
    return tuple(option for option in options if jax.default_backend() == "cpu" and _accepts(*option))


def _chosen(options: Options) -> Options:
    """JAX's `jax_disable_most_optimizations` holds for every program. Of two values for one option, the later wins."""
    overriding = _known(_UNOPTIMISED_OPTIONS) if jax.config.read("jax_disable_most_optimizations") else ()
    return tuple(dict(_known(options) + overriding).items())


def knows_speed_options() -> bool:
    return _known(_SPEED_OPTIONS) == _SPEED_OPTIONS


@contextlib.contextmanager
def _quick_tracing() -> Iterator[None]:
    """Saves a sixth of the time that Python takes to trace a program, which no cache on disk can save.

    All operations get one traceback, where JAX would record one for each. And the garbage collector rests, since a
    trace makes many objects that live on.
    """
    # It is closed by hand, since JAX would add that traceback to any error that it saw.
    with contextlib.closing(contextlib.ExitStack()) as stack:
        stack.enter_context(source_info_util.user_context(source_info_util.current().traceback))
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


def with_room_for_frames(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Call `function` with half a megabyte of Python's stack at hand.

    CPython maps memory for its frames 16 kB at a time, and unmaps each piece as soon as it is empty. A trace is some
    hundreds of calls deep, and would do both thousands of times. This frame claims over half of a far larger piece.
    """
    return function(*args, **kwargs)


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=2**16)


def compiled(function: F, options: Options = _QUICK_OPTIONS, *, donate: str = "none") -> F:
    """Jit `function` with full-precision matrix products, which GPUs and TPUs do not default to.

    The kernels mix counts and flags with floats, whatever promotion the caller has chosen for their own code.
    Among a user's parts, a changed object compiles again, and a changed Python float does not.
    """

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            if args and isinstance(args[0], _Arguments):
                args, kwargs = args[0].whole()
            return function(*args, **kwargs)

    @functools.wraps(function)
    def here(*args: Any, **kwargs: Any) -> Any:
        with for_this_machine():
            # A user's parts are traced once beforehand, to find any misuse. That trace then serves here too.
            return (nested if args and isinstance(args[0], _Arguments) else precise)(*args, **kwargs)

    # Equinox would hold the arguments against the signature of `function`.
    del precise.__wrapped__, here.__wrapped__
    # Only the outermost jit may have compiler options.
    nested = eqx.filter_jit(precise)
    outermost = functools.cache(lambda chosen: eqx.filter_jit(here, donate=donate, compiler_options=dict(chosen)))  # type: ignore[call-overload]
    # The hashes of arguments whose floats cannot be traced.
    need_floats: set[int] = set()

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        inside, foreign = inside_transformation(args, kwargs), snapshot((args, kwargs))
        jitted = functools.partial(with_room_for_frames, nested if inside else outermost(_chosen(options)))
        if not foreign:
            with contextlib.nullcontext() if inside else _quick_tracing():
                return jitted(*args, **kwargs)
        traced_floats = _Arguments.of(with_floats_as_arrays((args, kwargs)), foreign)
        as_given = _Arguments.of((args, kwargs), foreign)
        if traced_floats.rest == as_given.rest or hash(traced_floats.rest) in need_floats:
            return jitted(as_given)
        try:
            return jitted(traced_floats)
        except (jax.errors.JaxRuntimeError, FloatingPointError):
            raise
        except Exception:
            # Code such as `if self.scale > 0` needs the number itself. Any other fault is raised again below.
            pass
        result = jitted(as_given)
        need_floats.add(hash(traced_floats.rest))
        return result

    return cast(F, call)


class _Arguments(Packed):
    """Those of a call in which a user's parts take part."""


def with_floats_as_arrays(tree: Any) -> Any:
    """Weakly typed ones, which take part in arithmetic as Python's floats do."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if type(leaf) is float else leaf, tree)


def compiled_for_brief_use(function: F) -> F:
    """As `compiled`, for so little work that optimising it would never be repaid. A user's parts may do any amount."""
    plain = compiled(function, (*_UNOPTIMISED_OPTIONS, ("xla_disable_hlo_passes", _HOISTING)))
    optimised = compiled(function)
    return cast(F, lambda *args: (optimised if foreign_parts(args) else plain)(*args))


def compiled_for_speed(function: F, *, soon: bool = False) -> F:
    """As `compiled`, for loops over the last axis. On a CPU it vectorises them all, and takes twice as long to compile.

    With `soon` it compiles in much less time, and may run a third more slowly.
    """
    return compiled(function, _SPEED_OPTIONS + _QUICK_OPTIONS * soon)


def compiled_for_short_run(function: F) -> F:
    """As `compiled_for_speed` with `soon`. It compiles a little sooner still, and may run a fifth more slowly."""
    unwanted = "xla_disable_hlo_passes", f"{_UNWANTED_PASSES},{_SPLITTING},{_HOISTING}"
    return compiled(function, (*_SPEED_OPTIONS, *_QUICK_OPTIONS, unwanted))


def compiled_for_size(function: F) -> F:
    """As `compiled_for_speed`, for huge arrays. Operations use all cores, and later arguments are used up."""
    options = dict(_SPEED_OPTIONS) | {"xla_disable_hlo_passes": _UNWANTED_PASSES}
    return compiled(function, tuple(options.items()), donate="all-except-first")

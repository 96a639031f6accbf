"""`jax.vmap`, with the batch on the last axis of every intermediate array.

A CPU computes eight or sixteen neighbouring numbers at once. Rows of twenty products fill those vectors badly, and
XLA multiplies such small matrices one seed at a time. With the seeds last, every operation is a plain loop over
seeds. `jax.vmap` cannot keep them there, since it moves the batch to the front at each loop and each product.

So this traces a function for one member, and replays the trace for a batch, one operation at a time. An operation
that has no rule here goes through `jax.vmap`, which is slower and gives the same result. The replay also
keeps costly values that are used twice, where XLA would copy whole chains of arithmetic into every user.

The rules cover what pacjax's own kernels do, and no more. A user's code must reach them only through `left_to_vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from pacjax.core.batched_values import LEFT_TO_VMAP, BatchedValues, called_by, scan_counts, takes_least
from pacjax.core.compilation import knows_speed_options
from pacjax.core.cpu_tuning import (
    ELEMENTWISE,
    derived_keys,
    has_one_type,
    hidden_zero,
    is_worth_storing,
    pending_after,
    shape_of,
    thin_product,
    would_be_tiled,
)
from pacjax.core.numerics import least_in_batch
from pacjax.core.pruning import Pruned

T = TypeVar("T")

# These name their axes from the front, so one more at the back changes nothing.
_ALONG_AXES = {
    *("argmax", "argmin", "concatenate", "cumsum", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("reduce_sum", "rev", "split", "squeeze", "stack", "unstack"),
}
# A product that sums more terms than this is left to the matrix library.
_LONGEST_SUM = 64


class _Value(NamedTuple):
    """An array, with one more axis at the back if it is `batched`."""

    array: Any
    batched: bool
    # How many elementwise operations lead to it from values that are stored.
    pending: int = 0


def _values(arrays: Sequence[Any], batched: Sequence[bool]) -> list[_Value]:
    return [_Value(*pair) for pair in zip(arrays, batched, strict=True)]


def is_supported() -> bool:
    """The rules read the parameters of JAX's operations, which a version that they were not tried on may change."""
    return (0, 10, 2) <= jax.__version_info__ < (0, 13) and knows_speed_options()


def vmap_last(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Map `function` over the last axis of a pytree of arrays. The results have the batch last too.

    It is fast on a CPU, within a function that is `compiled_for_speed`.
    """

    def mapped(batch: Any) -> Any:
        member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], jax.typeof(leaf).dtype), batch)
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(member)
        leaves = jax.tree.leaves(batch)
        replay = _Replay(leaves[0].shape[-1])
        results = replay.run(trace, [_Value(leaf, True) for leaf in leaves])
        return jax.tree.unflatten(jax.tree.structure(shapes), [replay.spread(result) for result in results])

    return mapped


def replayed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The replay for one member, which only keeps XLA from repeating work. It too needs `compiled_for_speed`."""

    def one(member: Any) -> Any:
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(member)
        results = _ReplayOfOne().run(trace, [_Value(leaf, True) for leaf in jax.tree.leaves(member)])
        return jax.tree.unflatten(jax.tree.structure(shapes), [result.array for result in results])

    return one


def map_in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Replay each row of the first axis, for members so large that they are best taken one at a time."""
    one = replayed(function)

    def mapped(batch: Any) -> Any:
        if len(jax.tree.leaves(batch)[0]) > 1:
            return lax.map(one, batch)
        # A loop would copy its one member in and out.
        return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), batch)))

    return mapped


def left_to_vmap(function: Callable[[], T]) -> T:
    """The result of `function`, which is a pytree of arrays. A replay computes it just as `jax.vmap` does."""

    def call() -> T:
        return function()

    call.__name__ = LEFT_TO_VMAP
    return jax.jit(call)()


def _stored(value: _Value) -> _Value:
    """Computed once and kept. Flags and single numbers are cheaper to compute again."""
    if not value.batched or not jnp.issubdtype(value.array.dtype, jnp.number) or not np.ndim(value.array):
        return value
    return _Value(lax.optimization_barrier(value.array), True)


def _apply(operation: JaxprEqn, *arrays: Any, **changed: Any) -> list[Any]:
    primitive = operation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(operation.params | changed))
    return list(results) if primitive.multiple_results else [results]


class _Replay:
    """Evaluates traces for a batch of `size` members."""

    def __init__(self, size: int) -> None:
        self.size, self.batched_values = size, BatchedValues()
        self.zero, self.pruned = hidden_zero(), functools.cache(Pruned.of)

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Any:
        """The array with the batch's axis, and with each member broadcast to `shape` if that is given."""
        own = np.shape(value.array)[:-1] if value.batched else np.shape(value.array)
        shape = own if shape is None else shape
        if value.batched and own == shape:
            return value.array
        axes = (*range(len(own)), len(shape)) if value.batched else tuple(range(len(own)))
        return lax.broadcast_in_dim(value.array, (*shape, self.size), axes)

    def _arrays(self, values: Sequence[_Value], batched: Sequence[bool]) -> list[Any]:
        return [self.spread(value) if flag else value.array for value, flag in zip(values, batched, strict=True)]

    def run(self, trace: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = trace.jaxpr
        known = {name: _Value(array, False) for name, array in zip(jaxpr.constvars, trace.consts, strict=True)}
        known.update(zip(jaxpr.invars, arguments, strict=True))
        operations, outputs, users = self.pruned(jaxpr)

        def read(name: Any) -> _Value:
            return _Value(name.val, False) if isinstance(name, Literal) else known[name]

        for operation in operations:
            inputs = [read(name) for name in operation.invars]
            with operation.ctx.manager:
                results = self._evaluate(operation, inputs)
            for name, result in zip(operation.outvars, results, strict=True):
                pending = (
                    pending_after(operation, sum(value.pending for value in inputs), result.pending) * result.batched
                )
                if result.batched and would_be_tiled(operation, users[name]):
                    result = result._replace(array=lax.add(result.array, self.zero))
                is_stored = is_worth_storing(operation, shape_of(name), users[name], pending)
                known[name] = _stored(result) if is_stored else result._replace(pending=pending)
        return [read(name) for name in outputs]

    def _evaluate(self, operation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        arrays, given = [value.array for value in inputs], tuple(value.batched for value in inputs)
        batched = self.batched_values.of_operation(operation, given)
        if not any(given):
            return _values(_apply(operation, *arrays), batched)
        if takes_least(operation):
            return [_Value(least_in_batch(jnp.min(arrays[0])), False)]
        if _takes_diagonal(operation):
            entries = arrays[0].reshape(-1, *arrays[0].shape[2:])
            # Merged with its users, such a slice would keep their loops from being vectorised.
            return [_stored(_Value(lax.slice_in_dim(entries, 0, None, len(arrays[0]) + 1), True))]
        if (call := called_by(operation)) is not None:
            return self.run(call.trace, inputs[call.first_input :])
        results = self._control_flow(operation, inputs, batched)
        if results is None:
            results = self._array_operation(operation, inputs)
        if results is None:
            axes = [np.ndim(value.array) - 1 if value.batched else None for value in inputs]
            results = jax.vmap(lambda *members: _apply(operation, *members), axes, -1)(*arrays)
        return _values(results, batched)

    def _control_flow(self, operation: JaxprEqn, inputs: list[_Value], batched: Sequence[bool]) -> list[Any] | None:
        """A loop or a branch in which all members take the same path. None for anything else."""
        name, settings = operation.primitive.name, operation.params

        def through(trace: Any, arguments: list[_Value]) -> list[Any]:
            return self._arrays(self.run(trace, arguments), batched)

        if name == "cond" and not inputs[0].batched:
            branches = [lambda trace=trace: through(trace, inputs[1:]) for trace in settings["branches"]]
            return lax.switch(inputs[0].array, branches)
        if name == "scan":
            n_constants, n_carried = scan_counts(operation)
            constants, carried, rows = _in_three(inputs, n_constants, n_carried)

            def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
                values = _values(carry, batched[:n_carried]) + _values(row, [value.batched for value in rows])
                results = through(settings["jaxpr"], constants + values)
                return results[:n_carried], results[n_carried:]

            first, options = self._arrays(carried, batched[:n_carried]), ("length", "reverse", "unroll")
            last, stacked = lax.scan(step, first, [row.array for row in rows], *(settings[key] for key in options))
            return last + stacked
        if name == "while":
            tested, constants, carried = _in_three(inputs, settings["cond_nconsts"], settings["body_nconsts"])
            if not self.batched_values.of_trace(settings["cond_jaxpr"], (*(x.batched for x in tested), *batched))[0]:
                return lax.while_loop(
                    lambda carry: self.run(settings["cond_jaxpr"], tested + _values(carry, batched))[0].array,
                    lambda carry: through(settings["body_jaxpr"], constants + _values(carry, batched)),
                    self._arrays(carried, batched),
                )
        return None

    def _array_operation(self, operation: JaxprEqn, inputs: list[_Value]) -> list[Any] | None:
        """The operation on arrays with the batch last, or None if there is no rule for it."""
        if not operation.outvars:
            return None
        name, settings = operation.primitive.name, operation.params
        first, *others = (value.array for value in inputs)
        shape, shared = shape_of(operation.outvars[0]), [not value.batched for value in inputs]
        whole, last = (*shape, self.size), len(shape)
        if name in ELEMENTWISE:
            # Arithmetic takes a single number as it is.
            as_given = [name != "select_n" and not np.ndim(value.array) for value in inputs]
            pairs = zip(inputs, as_given, strict=True)
            return _apply(operation, *(value.array if single else self.spread(value, shape) for value, single in pairs))
        if name in _ALONG_AXES or name == "optimization_barrier":
            return _apply(operation, *map(self.spread, inputs))
        if all(shared[1:]) and (keys := derived_keys(operation, first, *others)) is not None:
            return [keys]
        if name == "broadcast_in_dim":
            return [lax.broadcast_in_dim(first, whole, (*settings["broadcast_dimensions"], last))]
        if name == "reshape" and settings["dimensions"] is None:
            return [lax.reshape(first, whole)]
        if name == "transpose":
            return [lax.transpose(first, (*settings["permutation"], last))]
        if name == "slice":
            starts, limits, strides = (settings[key] for key in ("start_indices", "limit_indices", "strides"))
            return [lax.slice(first, (*starts, 0), (*limits, self.size), strides and (*strides, 1))]
        if name == "dynamic_slice" and all(shared[1:]):
            return _apply(operation, first, *others, jnp.zeros_like(others[0]), slice_sizes=whole)
        if name == "dynamic_update_slice" and shape and all(shared[2:]):
            return _apply(operation, *map(self.spread, inputs[:2]), *others[1:], jnp.zeros_like(others[1]))
        if name == "gather" and shared[1]:
            axes = settings["dimension_numbers"]
            axes, sizes = axes._replace(offset_dims=(*axes.offset_dims, last)), (*settings["slice_sizes"], self.size)
            return _apply(operation, first, *others, dimension_numbers=axes, slice_sizes=sizes)
        return self._product(operation, inputs) if name == "dot_general" else None

    def _product(self, operation: JaxprEqn, inputs: list[_Value]) -> list[Any] | None:
        """A matrix product as a sum of elementwise products."""
        summed, paired = operation.params["dimension_numbers"]
        shapes, dtype = [shape_of(name) for name in operation.invars], operation.params["preferred_element_type"]
        n_terms = math.prod(shapes[0][axis] for axis in summed[0])
        if not 0 < n_terms <= _LONGEST_SUM or not has_one_type(operation):
            return None
        free = [[axis for axis in range(len(shapes[k])) if axis not in (*summed[k], *paired[k])] for k in (0, 1)]

        def factor(k: int) -> Any:
            """With the axes: summed, paired, the first factor's own, the second's own, and the batch."""
            shape = shapes[k]
            ordered = lax.transpose(self.spread(_stored(inputs[k])), (*summed[k], *paired[k], *free[k], len(shape)))
            own = [shape[axis] if side == k else 1 for side in (0, 1) for axis in free[side]]
            return ordered.reshape(n_terms, *(shape[axis] for axis in paired[k]), *own, self.size)

        return [jnp.sum(factor(0) * factor(1), axis=0, dtype=dtype)]


class _ReplayOfOne(_Replay):
    """A batch of one needs no axis. All that is left to do is to steer the compiler."""

    def __init__(self) -> None:
        super().__init__(1)

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Any:
        return value.array

    def _array_operation(self, operation: JaxprEqn, inputs: list[_Value]) -> list[Any]:
        name, arrays = operation.primitive.name, [value.array for value in inputs]
        if name == "dot_general" and (product := thin_product(operation, *arrays)) is not None:
            return [product]
        results = _apply(operation, *arrays)
        # Arithmetic that XLA merges with a transpose takes ten times as long as the two apart.
        return lax.optimization_barrier(results) if name == "transpose" else results


def _takes_diagonal(operation: JaxprEqn) -> bool:
    """`jnp.diag` of a square matrix. It gathers the entries one by one, where a slice with a stride serves."""
    if operation.params.get("name") != "_diag" or len(operation.outvars) != 1:
        return False
    source = operation.params["jaxpr"].jaxpr.debug_info.func_src_info
    return "lax_numpy.py" in source and shape_of(operation.invars[0]) == 2 * shape_of(operation.outvars[0])


def _in_three(values: list[_Value], n_first: int, n_second: int) -> tuple[list[_Value], ...]:
    return values[:n_first], values[n_first : n_first + n_second], values[n_first + n_second :]

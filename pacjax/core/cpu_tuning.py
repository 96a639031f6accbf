"""How a replay steers XLA's compiler for a CPU: which values it stores, and which forms of an operation run fastest.

None of this changes a result, beyond rounding. Each rule comes from a profile, and needs `compiled_for_speed`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from pacjax.core.batched_values import called_by
from pacjax.core.numerics import FEW_TERMS
from pacjax.core.pruning import Users
from pacjax.core.random import is_fast

ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "ceil", "convert_element_type", "copy", "cos", "div", "eq", "erf", "erf_inv"),
    *("erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p"),
    *("logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt", "select_n"),
    *("shift_left", "shift_right_logical", "sign", "sin", "sqrt", "square", "stop_gradient", "sub", "tanh", "xor"),
}
_RESHAPING = {"broadcast_in_dim", "reshape", "slice", "squeeze"}
_TILED = {"abs", "add", "mul", "sub"}
# On a member's vectors, so many operations are cheaper to repeat than to start, and to compile, as one of their own.
_CHEAP_TO_REPEAT = 30
_FEW_SUMS = 128


def shape_of(name: Any) -> tuple[int, ...]:
    """Of a variable in a trace, and so of one member."""
    return name.aval.shape


def pending_after(operation: JaxprEqn, of_inputs: int, of_call: int) -> int:
    """How many elementwise operations lead to its result from stored values. A call has counted its own."""
    name = operation.primitive.name
    return of_inputs + 1 if name in ELEMENTWISE else of_inputs if name in _RESHAPING else of_call


def is_worth_storing(operation: JaxprEqn, shape: tuple[int, ...], users: Users, pending: int) -> bool:
    """XLA would repeat arithmetic inside each operation that uses it, and it vectorises no sum that it has merged."""
    name = operation.primitive.name
    if name in ("dot_general", "reduce_sum"):
        return math.prod(shape_of(operation.invars[0])) > 1
    if name == "log" and _serves_only(users, {"reduce_sum"}):
        return True
    if len(shape) < 2 and 0 < pending <= _CHEAP_TO_REPEAT:
        return False
    is_costly = name in ELEMENTWISE | {"concatenate", "gather", "stack"} or called_by(operation) is not None
    return len(users) > 1 and is_costly


def _serves_only(users: Users, names: set[str]) -> bool:
    return len(users) == 1 and users[0] is not None and users[0].primitive.name in names


def hidden_zero() -> Any:
    """Adding it changes no number, and behind a barrier XLA cannot know that."""
    return lax.optimization_barrier(jnp.asarray(-0.0, float))


def would_be_tiled(operation: JaxprEqn, users: Users) -> bool:
    """XLA cuts arithmetic on whole matrices into tiles, which is slower than its loop for any that has a scalar.

    Only the last operation of a kernel needs the `hidden_zero`. In a sum it would keep the loop from being vectorised.
    """
    if operation.primitive.name not in _TILED or list[Any](operation.outvars)[0].aval.dtype != jnp.result_type(float):
        return False
    if _serves_only(users, _TILED | {"reduce_sum"}):
        return False
    shape = shape_of(operation.outvars[0])
    return len(shape) > 1 and all(shape_of(name) == shape for name in operation.invars)


def derived_keys(operation: JaxprEqn, keys: Any, *number: Any) -> Any | None:
    """What a `fold_in` or a small `split` makes of `keys`, which have the batch last. None for any other operation.

    Each new key comes from one and the same kernel. XLA would otherwise compile its whole descent into every draw.
    """

    def folded(number: Any) -> Any:
        parents, number = lax.optimization_barrier(keys), lax.optimization_barrier(number)
        children = jax.vmap(jax.random.fold_in, (0, None))(parents.ravel(), number)
        return lax.optimization_barrier(children.reshape(keys.shape))

    name, shape = operation.primitive.name, operation.params.get("shape", ())
    if name == "random_fold_in" and is_fast(keys) and not np.ndim(*number):
        return folded(*number)
    if name == "random_split" and is_fast(keys) and len(shape) == 1 and 0 < shape[0] <= FEW_TERMS:
        return jnp.stack([folded(np.uint32(child)) for child in range(shape[0])], axis=-2)
    return None


def has_one_type(product: JaxprEqn) -> bool:
    """Whether both factors have the type of the result, so that plain arithmetic gives the same."""
    dtype, factors = product.params["preferred_element_type"], list[Any](product.invars)
    return dtype is not None and all(factor.aval.dtype == dtype for factor in factors)


def thin_product(operation: JaxprEqn, first: Any, second: Any) -> Any | None:
    """A product with few terms in each sum, or with few sums, for less than a matrix library's call. Else None."""
    (first_axes, second_axes), paired = operation.params["dimension_numbers"]
    if paired[0] or len(first_axes) != 1 or not first.size * second.size:
        return None
    if not has_one_type(operation) or not jnp.issubdtype(first.dtype, jnp.floating):
        return None
    n_terms = first.shape[first_axes[0]]
    is_along_rows = (*first_axes, *second_axes) == (first.ndim - 1, second.ndim - 1)
    if n_terms > FEW_TERMS and not (is_along_rows and math.prod(shape_of(operation.outvars[0])) <= _FEW_SUMS):
        return None
    # The axes are the first factor's own, the second's own, and the terms.
    left = jnp.expand_dims(jnp.moveaxis(first, first_axes[0], -1), range(first.ndim - 1, first.ndim + second.ndim - 2))
    right = jnp.expand_dims(jnp.moveaxis(second, second_axes[0], -1), range(first.ndim - 1))
    if n_terms > FEW_TERMS:
        return jnp.sum(left * right, axis=-1, dtype=first.dtype)
    return functools.reduce(lax.add, (left[..., k] * right[..., k] for k in range(n_terms)))

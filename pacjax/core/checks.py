"""Argument checks. Shapes are always checked; values only when they are not being traced."""

import contextlib
import decimal
import functools
import inspect
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from pacjax.core.errors import InputError, suggest

T = TypeVar("T")
# A numeric setting. Under vmap it is an array.
Number = float | Array

_RANKS = {0: "one number", 1: "a list of numbers", 2: "a matrix"}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(tree: Any) -> Any:
    """NumPy where it can serve, since JAX would compile a program for each operation and each shape."""
    return jnp if is_traced(tree) else np


def array(name: str, value: Any, *ranks: int) -> Array:
    """`value` as a finite array of JAX's default float type, with one of the given `ranks`."""
    dtype = jnp.result_type(float)
    wanted = " or ".join(_RANKS[rank] for rank in ranks)
    checked = jnp.asarray(value, dtype) if is_traced(value) else _finite(name, value, wanted, dtype)
    if checked.ndim not in ranks:
        raise InputError(f"{name} must be {wanted}, but has shape {checked.shape}.")
    # Unlike jnp.asarray, this compiles nothing.
    return checked if isinstance(checked, jax.Array) else jax.device_put(checked)


def _finite(name: str, value: Any, wanted: str, dtype: np.dtype) -> np.ndarray:
    if any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value])):
        raise InputError(f"{name} has masked entries. Leave those periods out, or fill them in.")
    try:
        raw = np.asarray(_without_nullable(value))
    except ValueError:
        raise InputError(f"{name} must be {wanted}, but its rows differ in length.") from None
    # NumPy would read true as 1 in a list of numbers.
    has_flag = isinstance(value, list | tuple) and any(isinstance(x, bool) for x in np.asarray(value, object).flat)
    if raw.dtype == object and all(isinstance(x, numbers.Real | decimal.Decimal) for x in raw.flat):
        # Such as a database's decimals, or whole numbers of more than 64 bits.
        with contextlib.suppress(OverflowError, ValueError):
            raw = raw.astype(float)
    if raw.dtype.kind not in "iuf" or has_flag:
        raise InputError(f"{name} must be {wanted}, but is {value!r:.60}.")
    with np.errstate(over="ignore"):
        rounded = raw.astype(dtype)
    if not np.isfinite(rounded).all():
        index = tuple(np.argwhere(~np.isfinite(rounded))[0])
        raise InputError(
            f"{name}{_subscript(index)} is {raw[index]}. Replace it with a number that is finite in {dtype}."
        )
    return rounded


def _without_nullable(value: Any) -> Any:
    """pandas's nullable numbers as plain floats, with NaN for a missing one."""
    if not hasattr(value, "iloc"):
        return value
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    return value.to_numpy(float, na_value=np.nan) if all(dtype.kind in "iuf" for dtype in dtypes) else value


def _subscript(index: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, index))}]" if index else ""


def require(name: str, value: Array, holds: Callable[[np.ndarray], Any], rule: str, given: Any = None) -> Array:
    """Return `value` if `holds` is true of every entry; `rule` completes "name must be ...".

    `given` is what the user wrote, which may have kept the rule until it was rounded.
    """
    if not is_traced(value):
        entries = np.asarray(value)
        failed = ~np.asarray(holds(entries))
        if failed.any():
            index = tuple(np.argwhere(failed)[0])
            entry, found = f"{name}{_subscript(index)}", _digits(entries[index])
            if given is not None and np.asarray(holds(exact := np.asarray(_without_nullable(given), float)))[index]:
                raise InputError(
                    f"{entry} is {exact[index]}, which {entries.dtype} rounds to {found}. It must stay {rule}."
                )
            raise InputError(f"{entry} must be {rule}, but is {found}.")
    return value


def _digits(number: np.generic) -> str:
    """As many as it takes: 1.000001 is not shown as 1."""
    return str(number).removesuffix(".0")


def positive(name: str, value: Any, *ranks: int) -> Array:
    return require(name, array(name, value, *(ranks or (0,))), lambda x: x > 0, "above 0", value)


def non_negative(name: str, value: Any, *ranks: int) -> Array:
    return require(name, array(name, value, *(ranks or (0,))), lambda x: x >= 0, "0 or more")


def fraction(name: str, value: Any, *, allow_one: bool = False) -> Array:
    checked = positive(name, value)
    if allow_one:
        return require(name, checked, lambda x: x <= 1, "at most 1")
    return require(name, checked, lambda x: x < 1, "below 1", value)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that fits JAX's int32. Floats such as 1e5 are accepted."""
    if is_traced(value):
        raise InputError(f"{name} must be a Python integer: mark it static, or close over it.")
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise InputError(f"{name} must be a whole number, but is {value!r:.60}.")
    if not minimum <= cast(float, number) < 2**31 - 1:
        raise InputError(f"{name} must be at least {minimum} and below 2³¹ − 1, but is {value}.")
    return int(float(number))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, but is {value!r:.60}.")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} cannot be {value!r:.60}. {suggest(value, options)}")
    return value


def instance(name: str, value: T, kind: type, example: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, but is {_described(value)}.")
    return value


def overrides(part: object, base: type) -> None:
    """Raise if one of the part's methods cannot be called as the one that it overrides in `base`."""
    for name, method in vars(base).items():
        own = getattr(type(part), name, None)
        is_overridden = own is not method and inspect.isfunction(method) and inspect.isfunction(own)
        if is_overridden and not name.startswith("_") and not _can_stand_for(own, method):
            arguments = ", ".join(inspect.signature(method).parameters)
            raise InputError(f"{type(part).__name__}.{name} must take ({arguments}).")


# Presets make their parts anew at each use.
@functools.lru_cache(256)
def _can_stand_for(own: Callable[..., Any], method: Callable[..., Any]) -> bool:
    try:
        inspect.signature(own).bind(*inspect.signature(method).parameters)
    except TypeError:
        return False
    return True


def _described(value: Any) -> str:
    """A short value itself, and otherwise its type, with the module since a prior and a generator may share a name."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    shown, kind = repr(value), type(value)
    if len(shown) <= 60 and "\n" not in shown:
        return shown
    return f"of type {kind.__module__}.{kind.__name__}".replace("builtins.", "")


def per_product(name: str, value: Array, n_products: int) -> Array:
    """Repeat a scalar for every product, or check a list's length."""
    if value.shape == (n_products,):
        return value
    if value.ndim:
        raise InputError(
            f"{name} has {value.shape[0]} values for {n_products} products. Give one number, or one for each product."
        )
    return jnp.full(n_products, value) if is_traced(value) else jax.device_put(np.full(n_products, value))


def one_each(name: str, value: Any, n_products: int) -> Array:
    """A list with a number for each product. A lone number serves for one product, and for no more."""
    values = array(name, value, 0, 1)
    if values.size != n_products:
        raise InputError(f"{name} has {values.size} values for {n_products} products. Give one for each.")
    return values if values.ndim else values.reshape(1)


def returned(source: str, value: Any, like: Array) -> Array:
    """What a user's method gave, with the shape and type of `like`."""
    try:
        result = jnp.asarray(value, like.dtype) if value is not None else None
    except (TypeError, ValueError):
        result = None
    if result is None or result.shape != like.shape:
        given = _described(value) if result is None else f"shape {result.shape}"
        raise InputError(f"{source} returned {given}. It must be {like.shape}, as an array of numbers.")
    return result


def product_names(products: Any, n_products: int) -> tuple[str, ...]:
    names = tuple(products) if isinstance(products, Iterable) and not isinstance(products, str) else ()
    if len(names) != n_products or not all(isinstance(name, str) for name in names):
        raise InputError(f"products must be a list of {n_products} names, but is {products!r:.60}.")
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise InputError(f"products holds {name!r} {times} times. Give each product its own name.")
    return tuple(map(str, names))


def square(name: str, value: Any) -> Array:
    matrix = array(name, value, 2)
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"{name} must be square, with a row and a column for each product, but has shape {matrix.shape}."
        )
    return matrix


def features(value: Any, n_products: int) -> Array | None:
    """Product features as a (products, dimensions) matrix; a plain list is one dimension."""
    if value is None:
        return None
    matrix = array("features", value, 1, 2)
    if len(matrix) != n_products or not matrix.size:
        raise InputError(f"features has shape {matrix.shape} for {n_products} products. Give one row for each product.")
    return matrix if matrix.ndim == 2 else matrix[:, None]


def random_key(value: Any) -> PRNGKeyArray:
    """One typed key. The raw keys of `jax.random.PRNGKey` are converted.

    So are `rbg` keys: under vmap their draws depend on the whole batch, and a seed's result must not.
    """
    if isinstance(value, jax.Array | np.ndarray):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.ndim == 0:
            if "rbg" not in str(jax.random.key_impl(value)):
                return cast(Array, value)
            value = jax.random.key_data(value)
        if value.dtype == np.uint32 and value.shape in ((2,), (4,)):
            key = jax.random.wrap_key_data(jnp.asarray(value)[:2], impl="threefry2x32")
            return key if value.size == 2 else functools.reduce(jax.random.fold_in, value[2:], key)
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0), but is {value!r:.60}.")

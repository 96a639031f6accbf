"""Users' own parts: how to find them in a pytree, and how to tell when one has changed.

A part is a policy, a rule, an estimator, a prior, a sampler or a market. JAX knows a plain object in a part's field
by its identity alone, and so would go on using a program that was compiled for its old contents.
"""

import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

PLAIN = (bool, int, float, complex, str, bytes, type(None))
# Objects that lie deeper than this in a field are known by their identity.
_DEEPEST = 16


class Sealed(eqx.Module):
    """Parts that are looked at once, and are taken to stay as they were for as long as this object lives."""

    snapshot: tuple = eqx.field(static=True, repr=False)


def is_own(kind: type) -> bool:
    return kind.__module__.startswith("pacjax.")


def _is_foreign(node: Any) -> bool:
    if is_own(kind := type(node)):
        return issubclass(kind, Sealed) and bool(node.snapshot)
    return not (isinstance(node, (*PLAIN, tuple, list, dict, jax.ShapeDtypeStruct)) or eqx.is_array(node))


def foreign_parts(tree: Any) -> list[Any]:
    """The outermost objects in `tree` that are neither pacjax's own nor plain data."""
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_foreign) if _is_foreign(node)]


class Identity:
    """Equal for one and the same object, which need not be hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def contents(value: Any, of_code: Callable[[Any], Hashable] = Identity, within: tuple[int, ...] = ()) -> Hashable:
    """All the data that can be reached from `value`, as nested tuples.

    `of_code` describes classes, functions, modules, and whatever else does not show what it holds.
    """

    def inner(item: Any) -> Hashable:
        return contents(item, of_code, (*within, id(value)))

    if isinstance(value, PLAIN):
        return repr(value)
    if id(value) in within:
        return within.index(id(value))
    if len(within) > _DEEPEST or isinstance(value, type | types.ModuleType | types.FunctionType | jax.core.Tracer):
        return of_code(value)
    if eqx.is_array(value) or hasattr(value, "__array__"):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        data = inner(array.tolist()) if array.dtype == object else hashlib.sha256(array.tobytes()).hexdigest()
        return str(array.dtype), array.shape, data
    if isinstance(value, Mapping):
        return tuple((inner(key), inner(item)) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return tuple(sorted(map(inner, value), key=repr))
    if isinstance(value, tuple | list):
        return tuple(map(inner, value))
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return inner((value.__func__, value.__self__))
    attributes = _attributes(value)
    return (of_code(type(value)), inner(attributes)) if attributes is not None else of_code(value)


def _attributes(value: Any) -> dict[str, Any] | None:
    """An object's data, with the defaults that its classes give. None if it keeps them out of sight."""
    if not hasattr(value, "__dict__") and not hasattr(value, "__slots__"):
        return None
    found = {}
    for kind in reversed(type(value).__mro__):
        for name, item in ({} if is_own(kind) else vars(kind)).items():
            if isinstance(item, types.MemberDescriptorType) and not name.startswith("__"):
                found[name] = getattr(value, name, None)
            elif not (name.startswith(("__", "_abc_")) or callable(item) or hasattr(item, "__get__")):
                found[name] = item
    # Without those that are None, so that a class can gain an optional field and its objects stay what they were.
    return {name: item for name, item in sorted((found | getattr(value, "__dict__", {})).items()) if item is not None}


def snapshot(tree: Any) -> tuple:
    """What the foreign parts of `tree` hold now, apart from the arrays and numbers that JAX itself is given."""

    def unseen(part: Any) -> Any:
        return jax.tree.map(lambda leaf: None if eqx.is_array(leaf) or isinstance(leaf, PLAIN) else leaf, part)

    return tuple(part.snapshot if isinstance(part, Sealed) else contents(unseen(part)) for part in foreign_parts(tree))


def stands_for(part: object, shortcut: str, *plain: str) -> bool:
    """Whether the method `shortcut` comes from a class that knew the part's `plain` methods.

    A subclass that changes one of those alone inherits a shortcut that no longer does the same thing.
    """
    for kind in type(part).__mro__:
        if not vars(kind).keys().isdisjoint((shortcut, *plain)):
            return shortcut in vars(kind)
    return False

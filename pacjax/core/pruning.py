"""The operations of a trace that a replay needs: none whose result goes unused, and none that repeats an earlier one.

Kernels are written for the reader, so they work a value out wherever they need it. XLA would drop the surplus too, but
only after Python had replayed and lowered it, and a value's users would have been miscounted by then.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
from jax.extend.core import JaxprEqn, Literal

# The operations that read a variable, and None if it is a result.
Users = list[JaxprEqn | None]


class Pruned(NamedTuple):
    operations: list[JaxprEqn]
    results: list[Any]
    users: dict[Any, Users]

    @classmethod
    def of(cls, jaxpr: Any) -> Self:
        """Operations with an effect, such as printing, are all kept."""
        distinct, results = _without_repeats(jaxpr)
        needed: list[JaxprEqn] = []
        users: dict[Any, Users] = defaultdict(list, {name: [None] for name in _variables(results)})
        for operation in reversed(distinct):
            if operation.effects or any(name in users for name in operation.outvars):
                needed.append(operation)
                for name in _variables(operation.invars):
                    users[name].append(operation)
        return cls(needed[::-1], results, users)


def _without_repeats(jaxpr: Any) -> tuple[list[JaxprEqn], list[Any]]:
    """The operations and the results, in which each repeated value goes by the name that it first had."""
    first_names: dict[Any, Any] = {}
    distinct: dict[Hashable, JaxprEqn] = {}

    def renamed(names: Any) -> list[Any]:
        return [name if isinstance(name, Literal) else first_names.get(name, name) for name in names]

    for number, given in enumerate(jaxpr.eqns):
        operation = given.replace(invars=renamed(given.invars))
        first = distinct.setdefault(number if operation.effects else _identity(operation), operation)
        first_names.update(zip(operation.outvars, first.outvars, strict=True))
    return list(distinct.values()), renamed(jaxpr.outvars)


def _identity(operation: JaxprEqn) -> Hashable:
    """Equal for operations that compute the same."""

    def of_input(name: Any) -> Hashable:
        # By its bytes, 0.0 differs from −0.0, and NaN equals itself.
        return (np.asarray(name.val).tobytes(), name.aval) if isinstance(name, Literal) else name

    return operation.primitive, *operation.params.items(), *map(of_input, operation.invars)


def _variables(names: Any) -> dict[Any, None]:
    return dict.fromkeys(name for name in names if not isinstance(name, Literal))

"""Measure every combination of some settings, each in a fresh process."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import jax

from pacjax.bench import samplers, simulator
from pacjax.bench.measure import Row, in_fresh_process


def combinations(axes: Mapping[str, Sequence[Any]]) -> list[Row]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _rows(cases: Sequence[Row], measure: Callable[[Row], Row]) -> Iterator[Row]:
    """A case that fails, as for lack of memory, says so in its row, and the others go on."""
    for case in cases:
        try:
            yield case | measure(case)
        except BrokenExecutor:
            yield case | {"failure": "The process was killed, perhaps for lack of memory."}
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            yield case | {"failure": str(error).partition("\n")[0] or "Out of memory."}


def sampler_rows(cases: Sequence[Row], *, horizon: int, n_draws: int, repeats: int) -> Iterator[Row]:
    prepare = functools.cache(functools.partial(in_fresh_process, samplers.prepare))

    def measure(case: Row) -> Row:
        problem, exact = prepare(case["prior"], case["n_products"], horizon)
        return in_fresh_process(samplers.measure, case, problem, exact, n_draws, repeats)

    return _rows(cases, measure)


def simulator_rows(cases: Sequence[Row], *, horizon: int, repeats: int) -> Iterator[Row]:
    return _rows(cases, lambda case: in_fresh_process(simulator.measure, case, horizon, repeats))

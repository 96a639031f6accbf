"""What the timing scripts share."""

import argparse
from collections.abc import Sequence

import numpy as np

from pacjax.bench.measure import machine, spread
from pacjax.report.bench import with_range
from pacjax.report.tables import TextTable


def timing_options(description: str, arguments: Sequence[str] | None, **more: int) -> argparse.Namespace:
    """Whole-number options by name, with their defaults. Prints the machine."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in ({"products": 20, "horizon": 4000, "repeats": 5} | more).items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args(arguments)
    print(machine(), end="\n\n", flush=True)
    return options


def ranged(values: Sequence[float] | np.ndarray) -> str:
    """The median, and the range."""
    return with_range(spread(values))


def print_markdown(table: TextTable) -> None:
    for row in table.headers, ["---"] * len(table.headers), *table.rows:
        print(f"| {' | '.join(row)} |")
    print(flush=True)

"""Progress and tables in the terminal."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pacjax.report.tables import TextTable

_SECONDS_BETWEEN_LINES = 10.0


def console(*, errors: bool = False) -> Console:
    """Labels are never read as markup, and a log file's lines are not folded."""
    output = Console(stderr=errors, markup=False, highlight=False, emoji=False)
    if not output.is_terminal:
        output.width = 1000
    return output


def show(table: TextTable) -> None:
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(table.headers):
        drawn.add_column(header, justify="left" if index < table.n_labels else "right", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    console().print(drawn)


class _Clock:
    """Time left, from the pace since the first report. What came before it was compilation."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def left(self, share: float) -> str:
        began, first_share = self._first = self._first or (time.monotonic(), share)
        if share <= first_share:
            return "time left unknown"
        seconds = (time.monotonic() - began) * (1 - share) / (share - first_share)
        return f"{datetime.timedelta(seconds=round(seconds))} left"


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[[float], None]]:
    """A function of the share that is done: it draws a bar on a terminal, and prints plain lines elsewhere."""
    output, clock = console(errors=True), _Clock()
    if output.is_terminal:
        columns = TextColumn("Simulating"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, TextColumn("{task.description}"), console=output) as bar:
            task = bar.add_task("compiling", total=1.0)
            yield lambda share: bar.update(task, completed=share, description=clock.left(share))
        return
    printed = time.monotonic()

    def print_line(share: float) -> None:
        nonlocal printed
        left = clock.left(share)
        if share >= 1 or time.monotonic() - printed >= _SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            output.print("100% done" if share >= 1 else f"{int(100 * share)}% done, {left}")

    yield print_line

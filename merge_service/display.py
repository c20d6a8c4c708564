"""What the terminal shows: progress on stderr, results on stdout."""

import time
from datetime import timedelta
from typing import Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table
from rich.text import Text

from merge_service.results import Result, Status
from merge_service.wording import format_score, score_rows

_SECONDS_BETWEEN_LINES = 10


class ProgressDisplay:
    """A live bar on a terminal, and a plain line now and then anywhere else."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TaskProgressColumn(),
            TextColumn("{task.fields[outlook]}"),
            console=self._console,
            transient=True,
        )
        self._task = self._bar.add_task("starting", total=1, outlook="")
        self._next_line_at = 0.0

    def __enter__(self) -> Self:
        if self._console.is_interactive:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self._bar.stop()

    def show(self, status: Status) -> None:
        stage, fraction = status.stage or "starting the workers", status.progress or 0.0
        left = "?" if status.seconds_left is None else timedelta(seconds=round(status.seconds_left))
        outlook = f"best {format_score(status.best_score)}, {left} left"
        if self._console.is_interactive:
            self._bar.update(self._task, description=stage, completed=fraction, outlook=outlook)
        elif time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + _SECONDS_BETWEEN_LINES
            self._console.out(f"{stage}: {fraction:.0%}, {outlook}", highlight=False)


def print_result(result: Result) -> None:
    header, *rows = score_rows(result)
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for index, row in enumerate(rows):
        style = "bold" if index < len(result.optima) and result.optima[index].selected else None
        table.add_row(*map(Text, row), style=style, end_section=index == len(result.optima) - 1)
    Console().print(table)
    failed = f" ({result.failed_evaluations:,} failed)" if result.failed_evaluations else ""
    print(f"\n{result.evaluations:,} candidates{failed}, {result.answers_generated:,} answers.")

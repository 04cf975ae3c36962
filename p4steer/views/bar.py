"""A progress bar for work that comes in steps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Show = Callable[[str, int, int], object]
"""Gets what is being done, the steps that are done, and the most that there will be."""


@contextmanager
def progress_bar(console: Console | None = None) -> Iterator[Show]:
    """It shows only on a terminal, by default on standard error, and is gone afterwards."""
    console = console or Console(stderr=True)
    name = TextColumn("{task.description}", markup=False)
    with Progress(
        *(name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda what, done, most: bar.update(
            task, description=what, completed=done, total=most
        )

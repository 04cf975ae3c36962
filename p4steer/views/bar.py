"""The progress bar of every command."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

Show = Callable[[str, int, int | None], object]
"""Gets what is being done, the steps that are done, and the most that there will be, if known."""

# A run reports far more often than a bar can move.
_UPDATES = 200


@contextmanager
def progress_bar(console: Console | None = None, in_percent: bool = False) -> Iterator[Show]:
    """It shows only on a terminal, by default on standard error, and is gone afterwards.

    It starts again for each activity, and counts the steps unless it is `in_percent`.
    """
    console = console or Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn() if in_percent else progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        *([] if in_percent else [progress.TimeRemainingColumn()]),
        console=console,
        transient=True,
        redirect_stdout=not console.stderr,
        disable=not console.is_terminal,
    ) as bar:

        def show(activity: str, done: int, total: int | None) -> None:
            task = next(iter(bar.tasks), None)
            if not task or (task.description, task.total) != (activity, total):
                if task:
                    bar.remove_task(task.id)
                bar.add_task(activity, total=total, completed=done)
            elif total and abs(done - task.completed) >= total // _UPDATES:
                bar.update(task.id, completed=done)

        yield show

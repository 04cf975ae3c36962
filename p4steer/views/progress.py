"""Showing a run as it goes."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from control_plane.planning.planner import SlotPlan
from data_plane.backends.catalogue import Backend
from p4steer.checking.verdict import Verdict
from p4steer.results.tables import SlotResult
from p4steer.views.terminal import SlotPrinter

_UPDATES = 200


class Observer:
    """Hears how a run is going. This one ignores it."""

    def started(self, backend: Backend) -> None:
        """The input is good, and the network is about to start."""

    def working(self, activity: str, done: int = 0, total: int | None = None) -> None:
        """Called often while packets are sent."""

    def judged(self, plan: SlotPlan, verdict: Verdict) -> None:
        """A slot has ended."""

    def recorded(self, slot: SlotResult) -> None:
        """The same, as a part of the run's results."""


class ConsoleObserver(Observer):
    """A bar on a terminal; elsewhere, a line for each activity."""

    def __init__(self, printer: SlotPrinter, bar: Progress) -> None:
        self._printer, self._console, self._bar = printer, printer.console, bar
        self._is_logging = not printer.console.is_terminal
        self._activity, self._shown = "", 0

    def started(self, backend: Backend) -> None:
        self._console.print(backend.announcement())

    def working(self, activity: str, done: int = 0, total: int | None = None) -> None:
        if activity != self._activity:
            self._activity, self._shown = activity, 0
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(activity, total=total)
            if self._is_logging:
                self._console.print(activity)
        elif total and done - self._shown >= total / _UPDATES:
            self._shown = done
            self._bar.update(self._bar.task_ids[0], completed=done)

    def recorded(self, slot: SlotResult) -> None:
        self._is_logging &= not self._printer.is_brief
        self._printer.show(slot)


@contextmanager
def observing(printer: SlotPrinter) -> Iterator[ConsoleObserver]:
    console = printer.console
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        yield ConsoleObserver(printer, bar)

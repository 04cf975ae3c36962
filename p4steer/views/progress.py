"""Showing a run as it goes."""

from control_plane.planning.planner import SlotPlan
from data_plane.backends.catalogue import Backend
from p4steer.checking.verdict import Verdict
from p4steer.results.tables import SlotResult
from p4steer.views.bar import Show
from p4steer.views.terminal import SlotPrinter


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

    def __init__(self, printer: SlotPrinter, show: Show) -> None:
        self._printer, self._console, self._show = printer, printer.console, show
        self._is_logging, self._activity = not printer.console.is_terminal, ""

    def started(self, backend: Backend) -> None:
        self._console.print(backend.announcement())

    def working(self, activity: str, done: int = 0, total: int | None = None) -> None:
        self._show(activity, done, total)
        if self._is_logging and activity != self._activity:
            self._console.print(activity)
        self._activity = activity

    def recorded(self, slot: SlotResult) -> None:
        self._is_logging &= not self._printer.is_brief
        self._printer.show(slot)

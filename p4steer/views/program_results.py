"""The results of a user's own P4 program. Nothing was planned, so they have no verdict."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from p4steer.results.columns import PROGRAM_TABLES
from p4steer.results.documents import FORMAT, Document
from p4steer.results.tables import SlotResult
from p4steer.views.program_findings import program_findings, stories
from p4steer.views.results import Results, table_frame
from p4steer_base.errors import InputError
from p4steer_base.phrases import listed
from topologies.model import Link, Switch, Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COMMAND = "run-p4"
_MOST_NAMES = 6


class P4Results(Results):
    """Its `topology` has switches and hosts as nodes, with that word for their controller."""

    tables = PROGRAM_TABLES
    hosts = table_frame("hosts", "The packets from `send` that each host sent and received.")
    switches = table_frame(
        "switches", "What each switch dropped, could not send, or told its controller."
    )
    traces = table_frame("traces", "Each step of the packets that `trace` asked for.")

    def __init__(self, head: Document) -> None:
        kinds = dict.fromkeys(head["programs"], "switch") | dict.fromkeys(head["hosts"], "host")
        nodes = tuple(Switch(name, kind, 0) for name, kind in kinds.items())
        links = (Link(e["from"], e["to"], e["capacity_mbps"]) for e in head["links"][::2])
        first = {"format": FORMAT, "command": COMMAND, "backend": "simulator"}
        first["tables"] = list(PROGRAM_TABLES)
        super().__init__(Topology(head["program"], (), (), nodes, tuple(links)), first | head)

    @property
    def title(self) -> str:
        by_program: dict[str, list[str]] = {}
        for switch, program in self.head["programs"].items():
            by_program.setdefault(program, []).append(switch)
        return "; ".join(f"{name} on {listed(at, _MOST_NAMES)}" for name, at in by_program.items())

    def stories(self) -> list[str]:
        """The same steps, as lines to print."""
        return self._lines(stories)

    def plot_slots(self, ax: "Axes | None" = None) -> "Axes":
        raise InputError("plot_slots draws plans, and this run has none; plot its `slots` table")

    def summary(self) -> list[str]:
        return self._lines(program_findings) or ["Nothing was sent."]

    def _lines(self, of_slot: Callable[[SlotResult], Iterable[str]]) -> list[str]:
        prefix = "Slot {}: " if len(self.by_slot) > 1 else ""
        return [prefix.format(n) + e for n, slot in self.by_slot.items() for e in of_slot(slot)]

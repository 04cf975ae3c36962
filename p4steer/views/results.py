"""The one results object. The terminal, the files, the report and the DataFrames are its views."""

from collections.abc import Mapping
from dataclasses import asdict
from html import escape
from typing import TYPE_CHECKING

from p4steer.inputs.scenario import Scenario
from p4steer.results.documents import FORMAT, Document, as_json
from p4steer.results.tables import TABLES, Row, SlotResult, as_csv, columns_of
from p4steer.views.findings import summary, worst
from p4steer_base.errors import InputError, unknown
from topologies.model import Topology
from traffic.flows.macroflow import Slot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_ROWS_SHOWN = 20


class Results:
    """What was planned and, if packets were sent, what happened and the verdict.

    Each table is a pandas DataFrame with a `slot` column. `document` is result.json.
    """

    tables: Mapping[str, tuple[str, ...]] = TABLES

    def __init__(self, topology: Topology, head: Document) -> None:
        self.topology = topology
        self.document: Document = head | {"slots": []}
        self.by_slot: dict[int, SlotResult] = {}

    @staticmethod
    def of(scenario: Scenario, backend: str | None = None) -> "Results":
        """With no slot yet. Without a backend, they are of plans alone."""
        head: Document = {"format": FORMAT} | ({"backend": backend} if backend else {})
        head |= {"tables": list(TABLES)} if backend else {}
        head |= {"algorithm": scenario.algorithm, "options": asdict(scenario.options)}
        return Results(scenario.planned_topology, head)

    def add(self, slot: Slot, entry: Document) -> SlotResult:
        self.document["slots"].append(entry)
        result = self.by_slot[slot.number] = SlotResult(self.topology, slot, entry)
        return result

    @property
    def title(self) -> str:
        where = f" on {self.document['backend']}" if "backend" in self.document else ""
        return f"{self.topology.name}: {self.document['algorithm']}{where}"

    @property
    def passed(self) -> bool | None:
        """Whether the packets agreed with the plan in every slot. None if none were sent."""
        verdicts = [each.measured["passed"] for each in self.by_slot.values() if each.measured]
        return all(verdicts) if verdicts else None

    @property
    def slots(self) -> "DataFrame":
        """Each slot's metrics, and its loss and delay."""
        return self._frame("slots")

    @property
    def flows(self) -> "DataFrame":
        """Each flow in each slot. A shared flow's `route` is the one with the largest share."""
        return self._frame("flows")

    @property
    def routes(self) -> "DataFrame":
        """Each route of each accepted flow, with its share."""
        return self._frame("routes")

    @property
    def links(self) -> "DataFrame":
        """Each direction of a link that has a planned or a measured load."""
        return self._frame("links")

    @property
    def middleboxes(self) -> "DataFrame":
        """Each middlebox that has a load."""
        return self._frame("middleboxes")

    @property
    def controllers(self) -> "DataFrame":
        """Each local controller's flow requests and response time."""
        return self._frame("controllers")

    @property
    def transfers(self) -> "DataFrame":
        """Each TCP transfer."""
        return self._frame("transfers")

    def draw_network(
        self, slot: int | None = None, flow: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The network, coloured by how full each link and middlebox is, and a `flow`'s routes."""
        ids = [each.id for each in self.slot(slot).given.flows]
        if flow is not None and flow not in ids:
            raise InputError(unknown("flow", str(flow), ids))
        return _drawn("draw_network", ax, self.slot(slot), flow)

    def plot_loads(self, slot: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """The fullest links and middleboxes."""
        return _drawn("plot_loads", ax, self.slot(slot))

    def plot_delays(self, slot: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """The median and the 99th percentile of the slowest flows' delays."""
        return _drawn("plot_delays", ax, self.slot(slot))

    def plot_queues(self, slot: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """The worst queues through the slot."""
        return _drawn("plot_queues", ax, self.slot(slot))

    def plot_slots(self, ax: "Axes | None" = None) -> "Axes":
        """The peak, the rejected flows, the moved traffic and the lost packets, slot by slot."""
        return _drawn("plot_slots", ax, self.rows("slots"))

    def rows(self, table: str) -> list[Row]:
        return [row for each in self.by_slot.values() for row in getattr(each, table)]

    def slot(self, number: int | None = None) -> SlotResult:
        """By default, the one in which most went wrong."""
        if number is None:
            return worst(list(self.by_slot.values()))
        if number not in self.by_slot:
            raise InputError(unknown("slot", str(number), map(str, self.by_slot)))
        return self.by_slot[number]

    def summary(self) -> list[str]:
        """What happened, in a few sentences."""
        return summary(list(self.by_slot.values()))

    def files(self) -> dict[str, str]:
        """The texts of a results folder by their paths, with result.json last."""
        from p4steer.views.report.page import render

        tables = {f"tables/{n}.csv": as_csv(self.rows(n), first) for n, first in TABLES.items()}
        views = {f"slot {number}": each for number, each in self.by_slot.items()}
        page = render(self.title, views)
        return tables | {"report.html": page, "result.json": as_json(self.document)}

    def __repr__(self) -> str:
        return "\n".join([self.title, *self.summary()])

    def _repr_html_(self) -> str:
        """For a notebook: what happened, and the flows of one slot or a row for each of many."""
        table = self.flows if len(self.by_slot) == 1 else self.slots
        lines = "<br>".join(map(escape, self.summary()))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(self.title)}</b><p>{lines}</p>'
            f"{table.to_html(max_rows=_ROWS_SHOWN, index=False, na_rep='')}</div>"
        )

    def _frame(self, table: str) -> "DataFrame":
        import pandas as pd  # Slow to import, and no command needs it.

        rows = self.rows(table)
        frame = pd.DataFrame(rows, columns=columns_of(rows, self.tables.get(table, ())))
        unmeasured = [name for name in frame if len(frame) and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(unmeasured, float))


def _drawn(plot: str, axes: "Axes | None", *arguments: object) -> "Axes":
    from matplotlib import pyplot  # Slow to import.

    from p4steer.views import plots

    axes = axes or pyplot.subplots(layout="constrained")[1]
    getattr(plots, plot)(*arguments, axes)
    return axes

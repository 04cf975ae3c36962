"""The object that users get: a run's tables as DataFrames, with their sentences, plots and page."""

from dataclasses import asdict
from html import escape
from typing import TYPE_CHECKING, Any

from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Forecasting
from p4steer.results.columns import PLAN_TABLES
from p4steer.results.documents import FORMAT, Document, as_json
from p4steer.results.folder import REPORT, RESULT, table_files
from p4steer.results.tables import Row, SlotResult, as_csv, listed_columns, saved_result
from p4steer.views.findings import summary, worst
from p4steer_base.errors import InputError, unknown
from topologies.model import Topology
from traffic.flows.macroflow import Slot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_ROWS_SHOWN = 20


def table_frame(table: str, doc: str) -> Any:
    """A property of results that gives one of their tables as a DataFrame."""

    def frame_of(results: "Results") -> "DataFrame":
        import pandas as pd  # Slow to import, and no command needs it.

        rows = results._whole_rows(table)
        frame = pd.DataFrame(rows, columns=listed_columns(table, rows))
        unmeasured = [name for name in frame if len(frame) and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(unmeasured, float))

    return property(frame_of, doc=doc)


class Results:
    """What was planned and, if packets were sent, what happened and the verdict.

    Each of its `tables` is a pandas DataFrame with a `slot` column. `head` says what was run.
    """

    tables = PLAN_TABLES
    slots = table_frame("slots", "Each slot's metrics, and its loss and delay.")
    flows = table_frame(
        "flows",
        "Each flow in each slot. A shared flow's `route` is the one with the largest share.",
    )
    routes = table_frame(
        "routes", "Each route of every plan that was in force, with its share and what it carried."
    )
    links = table_frame("links", "Each direction of a link that has a planned or a measured load.")
    middleboxes = table_frame("middleboxes", "Each middlebox that has a load.")
    controllers = table_frame(
        "controllers", "Each local controller's flow requests and response time."
    )
    transfers = table_frame("transfers", "Each TCP transfer.")
    sizes = table_frame("sizes", "The TCP transfers' times, by their size.")
    events = table_frame("events", "Each failure, repair, surge and new plan.")
    timeline = table_frame("timeline", "The loss and the goodput of each step of a simulated slot.")

    def __init__(self, topology: Topology, head: Document) -> None:
        self.topology, self.head = topology, {k: v for k, v in head.items() if k != "slots"}
        self.by_slot: dict[int, SlotResult] = {}

    @staticmethod
    def of(scenario: Scenario, backend: str | None = None) -> "Results":
        """With no slot yet. Without a backend, they are of plans alone."""
        head: Document = {"format": FORMAT} | ({"backend": backend} if backend else {})
        head |= {"tables": list(PLAN_TABLES)} if backend else {}
        head |= {"algorithm": scenario.algorithm, "options": asdict(scenario.options)}
        if scenario.forecasting != Forecasting():
            head["forecasting"] = asdict(scenario.forecasting)
        return Results(scenario.planned_topology, head)

    def append(self, slot: SlotResult) -> SlotResult:
        self.by_slot[slot.number] = slot
        return slot

    def add(self, slot: Slot, entry: Document, actual: Slot | None = None) -> SlotResult:
        """Append the slot that an entry of result.json describes."""
        return self.append(saved_result(self.topology, slot, entry, actual))

    @property
    def document(self) -> Document:
        """The tables as result.json has them."""
        return self.head | {"slots": [each.document for each in self.by_slot.values()]}

    @property
    def title(self) -> str:
        where = f" on {self.head['backend']}" if "backend" in self.head else ""
        return f"{self.topology.name}: {self.head['algorithm']}{where}"

    @property
    def passed(self) -> bool | None:
        """Whether the packets agreed with the plan in every slot. None if either is lacking."""
        verdicts = [each.row["passed"] for each in self.by_slot.values() if "passed" in each.row]
        return all(verdicts) if verdicts else None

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
        """A table as a list of dicts."""
        rows = self._whole_rows(table)
        columns = listed_columns(table, rows)
        return [{name: row[name] for name in columns if name in row} for row in rows]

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

        rows = {name: self._whole_rows(name) for name in self.tables}
        texts = (as_csv(each, listed_columns(name, each)) for name, each in rows.items())
        tables = dict(zip(table_files(rows), texts, strict=True))
        views = {f"slot {number}": each for number, each in self.by_slot.items()}
        page = render(self.title, views)
        return tables | {REPORT: page, RESULT: as_json(self.document)}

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

    def _whole_rows(self, table: str) -> list[Row]:
        return [row for each in self.by_slot.values() for row in getattr(each, table)]


def _drawn(plot: str, axes: "Axes | None", *arguments: object) -> "Axes":
    from matplotlib import pyplot  # Slow to import.

    from p4steer.views import plots

    axes = axes or pyplot.subplots(layout="constrained")[1]
    getattr(plots, plot)(*arguments, axes)
    return axes

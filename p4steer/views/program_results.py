"""The results of a user's own P4 program. Nothing was planned, so they have no verdict."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from control_plane.planning.model.plan import Decision
from p4steer.results.documents import FORMAT, Document, as_json
from p4steer.results.tables import COMMAND, PROGRAM_TABLES, Row, SlotResult, as_csv, flat
from p4steer.views.queues import dropping, fullest, name_of, wait_ms
from p4steer.views.results import Results
from p4steer.views.transfer_times import completion_of, times_clause
from p4steer_base.errors import InputError
from p4steer_base.phrases import capitalised, counted, figure, listed, milliseconds, percent
from topologies.model import Link, Switch, Topology
from traffic.flows.macroflow import Macroflow, Slot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_PLACES, _MOST_NAMES = 3, 6
_SHOWN = {
    "flows": "id source destination sent delivered goodput_mbps delay_p50_ms delay_p99_ms",
    "links": "from to capacity_mbps measured_mbps queue_mean_bytes queue_max_bytes dropped",
    "switches": "switch dropped unsent digests packet_ins",
    "hosts": "host sent received",
}


class ProgramSlot(SlotResult):
    """Its topology's nodes are the switches and the hosts."""

    @property
    def planned(self) -> list[tuple[Macroflow, Decision]]:
        return []

    @property
    def slots(self) -> list[Row]:
        totals = {k: sum(e[k] for e in self.flows) for k in ("sent", "delivered", "lost")}
        parts = flat(self.measured) | self.measured["simulation"] | flat(completion_of(self))
        return [{"slot": self.number} | totals | parts]

    @property
    def flows(self) -> list[Row]:
        return self._rows("flows")

    @property
    def links(self) -> list[Row]:
        return self._rows("links")

    @property
    def hosts(self) -> list[Row]:
        return self._rows("hosts")

    @property
    def switches(self) -> list[Row]:
        return self._rows("switches")

    @property
    def middleboxes(self) -> list[Row]:
        return []

    @property
    def controllers(self) -> list[Row]:
        return []

    def findings(self) -> Iterator[str]:
        """What arrived, and then what was lost where."""
        [whole] = self.slots
        if self.flows:
            delay = whole["delay_p99_ms"]
            within = f", 99% of them within {milliseconds(delay)}" if delay is not None else ""
            sent = counted(whole["sent"], "packet")
            yield f"Of the flows' {sent}, {whole['delivered']:,} arrived{within}."
        if completion := completion_of(self):
            yield f"{capitalised(times_clause(completion))}."
        if senders := self._hosts_that("sent"):
            receivers = self._hosts_that("received") or "no host received any"
            yield f"Given packets: {senders}; {receivers}."
        for rows, key, text in (
            (self.switches, "dropped", "The program dropped {} at {}."),
            (self.switches, "unsent", "{} went to a port with no link, or grew too long, at {}."),
            (dropping(self), "dropped", "Full queues dropped {}, before {}."),
            (self.links, "randomly_lost", "Lossy links lost {}, on {}."),
            (self.flows, "changed", "{} arrived changed past the IPv4 header, in {}."),
            (self.flows, "stray", "{} arrived twice or at another host, in {}."),
            (self.switches, "packet_ins", "{} left by the CPU port, at {}."),
        ):
            if places := sorted((e for e in rows if e[key]), key=lambda e: -e[key]):
                names = (e.get("switch") or e.get("id") or name_of(e) for e in places)
                count = counted(sum(e[key] for e in places), "packet")
                yield text.format(count, listed(names, _MOST_PLACES))
        if self.flows and (link := fullest(self)):
            yield (
                f"The fullest link, {link['from']} to {link['to']}, was "
                f"{percent(link['utilisation'])} full, with a mean queue of "
                f"{milliseconds(wait_ms(link, 'mean'))}."
            )

    def _hosts_that(self, verb: str) -> str:
        counts = [(each["host"], each[verb]) for each in self.hosts if each[verb]]
        if len(counts) > _MOST_NAMES:
            rest = [count for _, count in counts[_MOST_NAMES - 1 :]]
            counts[_MOST_NAMES - 1 :] = [(f"{len(rest):,} other hosts", sum(rest))]
        return listed((f"{name} {verb} {count:,}" for name, count in counts), _MOST_NAMES)

    def _rows(self, table: str) -> list[Row]:
        return [{"slot": self.number} | flat(each) for each in self.measured[table]]


class P4Results(Results):
    """What a user's program did. Its tables and plots are those of Results that need no plan."""

    tables = PROGRAM_TABLES

    def __init__(self, head: Document) -> None:
        names = [*head["programs"], *head["hosts"]]
        links = (Link(e["from"], e["to"], e["capacity_mbps"]) for e in head["links"][::2])
        nodes = tuple(Switch(name, "", 0) for name in names)
        first = {"format": FORMAT, "command": COMMAND, "backend": "simulator"}
        super().__init__(Topology(head["program"], (), (), nodes, tuple(links)), first | head)

    def add(self, slot: Slot, entry: Document) -> SlotResult:
        self.document["slots"].append(entry)
        result = self.by_slot[slot.number] = ProgramSlot(
            self.topology, Slot(slot.number, ()), entry
        )
        return result

    @property
    def title(self) -> str:
        by_program: dict[str, list[str]] = {}
        for switch, program in self.document["programs"].items():
            by_program.setdefault(program, []).append(switch)
        return "; ".join(f"{name} on {listed(at, _MOST_NAMES)}" for name, at in by_program.items())

    @property
    def passed(self) -> None:
        return None

    @property
    def hosts(self) -> "DataFrame":
        """The packets from `send` that each host sent and received."""
        return self._frame("hosts")

    @property
    def switches(self) -> "DataFrame":
        """What each switch dropped, could not send, or told its controller."""
        return self._frame("switches")

    def slot(self, number: int | None = None) -> SlotResult:
        """By default, the one that lost most."""
        worst = max(self.by_slot.values(), key=lambda each: each.slots[0]["lost"])
        return super().slot(worst.number if number is None else number)

    def plot_slots(self, ax: "Axes | None" = None) -> "Axes":
        raise InputError("plot_slots draws plans, and this run has none; plot its `slots` table")

    def summary(self) -> list[str]:
        slots = [each for each in self.by_slot.values() if isinstance(each, ProgramSlot)]
        prefix = "Slot {}: " if len(slots) > 1 else ""
        lines = [prefix.format(each.number) + line for each in slots for line in each.findings()]
        return lines or ["Nothing was sent."]

    def files(self) -> dict[str, str]:
        from p4steer.views.report.page import Comparison, render

        tables = {
            f"tables/{n}.csv": as_csv(self.rows(n), first) for n, first in self.tables.items()
        }
        shown = {name.capitalize(): cells for name in _SHOWN if (cells := self._cells(name))}
        page = render(self.title, {}, Comparison(shown, dict(self._figures()), self.summary()))
        return tables | {"report.html": page, "result.json": as_json(self.document)}

    def _cells(self, table: str) -> list[list[str]]:
        """The header, and the rows that have something to show."""
        columns = [*(["slot"] if len(self.by_slot) > 1 else []), *_SHOWN[table].split()]
        rows = [
            row for row in self.rows(table) if table != "hosts" or row["sent"] or row["received"]
        ]
        return [columns, *([_cell(row[each]) for each in columns] for row in rows)] if rows else []

    def _figures(self) -> Iterator[tuple[str, bytes]]:
        from matplotlib.figure import Figure  # Slow to import.

        plots: dict[str, Any] = {"The network": self.draw_network}
        if self.slot().flows:
            plots["The longest queues"] = self.plot_queues
        for name, plot in plots.items():
            drawing, png = Figure((6.4, 4), layout="constrained"), io.BytesIO()
            plot(ax=drawing.subplots())
            drawing.savefig(png, format="png")
            yield name, png.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, int | float):
        return figure(value)
    return "-" if value is None else str(value)

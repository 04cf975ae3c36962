"""Results for the terminal."""

import re
from collections.abc import Container, Mapping, Sequence
from heapq import nlargest
from pathlib import Path

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.table import Table

from control_plane.planning.model.plan import Decision, Route
from p4steer.results.tables import Row, SlotResult
from p4steer.views import findings
from p4steer.views.findings import has_trouble, headline, notes, overview
from p4steer.views.queues import due_mbps, fullest, name_of, queues
from p4steer.views.results import Results
from p4steer.views.transfer_times import by_size
from p4steer_base.phrases import counted, figure, percent

_MOST_LINES, _MOST_SLOTS_IN_FULL, _MOST_SLOTS_LISTED, _WORST_SLOTS = 20, 3, 30, 5
# A load is worth a line of its own if it misses the plan by this share of the capacity.
_OFF_PLAN = 0.01


def plain_console(*, stderr: bool = False) -> Console:
    """A console that reads no markup or emoji codes in the user's names."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 1000  # A file has no edge to wrap at.
    return console


def print_rows(rows: Sequence[Mapping[str, object]], when_empty: str = "") -> None:
    """Aligned columns, one row a line however long, so that grep works on them."""
    if not rows:
        print(when_empty)
        return
    lines = [list(rows[0]), *(["-" if c is None else str(c) for c in row.values()] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(set_cell_size, line, widths)).rstrip())


class SlotPrinter:
    """Prints a few slots in full. Of many it prints a line each, and at the end the worst.

    A long series of plans gets a table of its worst slots in place of those lines.
    """

    def __init__(self, console: Console, slots: int) -> None:
        self.console, self.is_brief = console, slots > _MOST_SLOTS_IN_FULL
        self._is_long = slots > _MOST_SLOTS_LISTED
        self._noted: set[str] = set()

    def show(self, slot: SlotResult) -> None:
        if not self.is_brief:
            print_slot(self.console, slot)
            return
        # A note that differs from an earlier slot's only in its figures is not repeated.
        kinds = {re.sub(r"\d[\d,.]*", "", each): each for each in notes(slot)}
        news = [note for kind, note in kinds.items() if kind not in self._noted]
        if news or slot.is_measured or not self._is_long:
            self.console.print(f"slot {slot.number}: {headline(slot)}", style=_style(slot))
        _print_some(self.console, news)
        self._noted.update(kinds)
        _print_mismatches(self.console, slot)

    def conclude(self, results: Results) -> None:
        if len(slots := list(results.by_slot.values())) > 1:
            self.console.print(overview(slots), style="bold")
            _print_some(self.console, list(findings.price_of_forecasts(slots)))
        if self.is_brief:
            max_moved = results.head["options"].get("max_moved")
            _print_some(self.console, list(findings.moves(slots, max_moved)))
            if self._is_long and not slots[0].is_measured:
                self.console.print(_worst_slots(slots))
            print_slot(self.console, results.slot(), _MOST_LINES)


def print_slot(console: Console, slot: SlotResult, most_flows: int | None = None) -> None:
    console.print(f"slot {slot.number}: {headline(slot)}", style=f"bold {_style(slot)}")
    _print_mismatches(console, slot)
    for lines in (findings.explanations(slot), notes(slot), list(findings.plan_quality(slot))):
        _print_some(console, lines)
    if not slot.is_measured:
        route = "route: [middlebox], report switch*"
        table = _table("flow", "Mbit/s", "requests", "chain", route, text_columns={0, 3, 4})
        planned = list(slot.planned)
        if most_flows and len(planned) > most_flows:
            planned = nlargest(most_flows, planned, key=lambda each: each[0].rate_mbps)
        for flow, decision in planned:
            needs = (figure(flow.rate_mbps, 6), f"{flow.requests:,}", flow.chain_text)
            table.add_row(flow.id, *needs, route_text(decision, "\n"))
        console.print(table)
        if rest := len(slot.given.flows) - len(planned):
            console.print(f"  and {counted(rest, 'smaller flow')}, which --json and --out have")
        return
    if sizes := by_size(slot):
        table = _table(*(title.lower() for title in sizes[0]), text_columns={0})
        for cells in sizes:
            table.add_row(*cells.values())
        console.print(table)
    console.print(_planned_and_measured(slot))
    _print_some(console, list(findings.measurements(slot)))


def print_verdict(console: Console, results: Results, out: Path) -> None:
    slots = list(results.by_slot.values())
    style = "bold red" if not results.passed else "" if any(map(has_trouble, slots)) else "green"
    console.print(f"{findings.verdict(slots)} Results: {out}", style=style)


def route_text(decision: Decision, separator: str = "; ") -> str:
    def text(way: Route) -> str:
        return " ".join(
            (f"[{switch}]" if hop in way.middlebox_hops else switch) + "*" * (hop == way.report_hop)
            for hop, switch in enumerate(way.route)
        )

    if not decision.accepted:
        return f"rejected: {decision.reason}"
    if len(routes := decision.all_routes) == 1:
        return text(routes[0])
    return separator.join(f"{percent(each.share)} {text(each)}" for each in routes)


def _worst_slots(slots: Sequence[SlotResult]) -> Table:
    table = _table("worst slots", "flows", "rejected", "peak", "moved", "fullest", text_columns={5})
    for slot in nlargest(_WORST_SLOTS, slots, key=findings.severity):
        row, top = slot.row, fullest(slot)
        counts = (f"{each:,}" for each in (row["flows"], row["flows"] - row["accepted"]))
        shares = ("-" if row[key] is None else percent(row[key]) for key in ("peak", "moved"))
        table.add_row(str(slot.number), *counts, *shares, name_of(top) if top else "-")
    return table


def _style(slot: SlotResult) -> str:
    return "yellow" if has_trouble(slot) else ""


def _print_mismatches(console: Console, slot: SlotResult) -> None:
    _print_some(console, [f"MISMATCH {e}" for e in slot.row.get("mismatches", ())], "red")


def _planned_and_measured(slot: SlotResult) -> Table:
    packets, table = slot.row, _table("", "planned", "measured", text_columns={0})
    table.add_row("packets delivered intact", f"{packets['sent']:,}", f"{packets['delivered']:,}")
    if packets.get("filtered"):
        table.add_row("packets that programs filtered out", "", f"{packets['filtered']:,}")
    table.add_row("packets off their route or chain", "0", f"{packets['misrouted']:,}")
    for each in slot.controllers:
        counts = (figure(each[key]) for key in ("planned_requests", "requests"))
        table.add_row(f"flow requests at {each['id']}", *counts)

    def off_plan(queue: Row) -> float:
        return float(abs(queue["measured_mbps"] - due_mbps(slot, queue)) / queue["capacity_mbps"])

    shown, top = {}, fullest(slot)
    if top and "measured_mbps" in top:
        shown["fullest"] = top
    furthest = max((e for e in queues(slot) if "measured_mbps" in e), key=off_plan, default=top)
    # The planned loads are those of the first plan, so after another they are no yardstick.
    is_replaced = any(each["kind"] == "plan" and each["time_s"] for each in slot.events)
    if furthest and furthest != top and off_plan(furthest) > _OFF_PLAN and not is_replaced:
        shown["furthest from plan"] = furthest
    for title, queue in shown.items():
        due = "" if is_replaced else figure(due_mbps(slot, queue), 4)
        table.add_row(
            f"Mbit/s at {name_of(queue)} ({title})", due, figure(queue["measured_mbps"], 4)
        )
    return table


def _table(*headers: str, text_columns: Container[int]) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for at, header in enumerate(headers):
        table.add_column(header, justify="left" if at in text_columns else "right", overflow="fold")
    return table


def _print_some(console: Console, lines: list[str], style: str | None = None) -> None:
    for line in lines[:_MOST_LINES]:
        console.print(f"  {line}", style=style)
    if len(lines) > _MOST_LINES:
        console.print(f"  and {len(lines) - _MOST_LINES:,} more, in result.json", style=style)

"""What the page shows of one slot. Every word and figure is written here; the scripts only draw."""

from collections.abc import Iterator, Sequence

from p4steer.inputs.failures import parse_event
from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult, columns_of
from p4steer.views import findings
from p4steer.views.events import event_verb, incidents, part_name
from p4steer.views.queues import (
    dropping,
    due_mbps,
    fullest,
    load_of,
    lossy,
    name_of,
    overfull,
    queues,
    switches_of,
    wait_ms,
)
from p4steer.views.report.flow_view import flows_of
from p4steer.views.report.plot_view import plots_of
from p4steer.views.transfer_times import by_size, completion_of, is_all_sent_again, time_text
from p4steer_base.phrases import counted, figure, milliseconds, percent
from topologies.outage import Part, heirs, ids_of

_MOST_MARKED_QUEUES = 3
_CONTROLLER_TITLES = {
    "id": "Controller",
    "capacity": "Capacity a second",
    "planned_requests": "Planned",
    "requests": "Measured",
    "response_mean_ms": "Mean response, ms",
    "response_p99_ms": "99th percentile, ms",
}
_SWITCH_TITLES = {
    "switch": "Switch",
    "dropped": "Dropped by the program",
    "unsent": "To no link, or too long",
    "digests": "Digests",
    "packet_ins": "To the CPU port",
}
_HOST_TITLES = {"host": "Host", "sent": "Sent", "received": "Received"}


def view_of(slot: SlotResult) -> Document:
    flows = flows_of(slot)
    worst_first = sorted(queues(slot), key=lambda e: (-e.get("dropped", 0), -e["utilisation"]))
    return {
        "is_measured": slot.is_measured,
        "mismatches": slot.row.get("mismatches", ()),
        "tiles": list(_tiles(slot)),
        "explanations": findings.explanations(slot),
        "notes": findings.notes(slot),
        "background": [*findings.plan_quality(slot), *findings.measurements(slot)],
        "masters": heirs(slot.topology, ids_of(slot.outage, "controller")) if slot.outage else {},
        "loads": [(switches_of(each), round(each["utilisation"], 4)) for each in worst_first],
        "marks": [*_failure_marks(slot), *_queue_marks(slot)],
        "flows": [flow for flow, _ in flows],
        "tables": {
            "sizes": _table(by_size(slot)),
            "flows": _table([cells for _, cells in flows], last_text="Reports at"),
            "queues": _table([_queue_cells(slot, each) for each in worst_first]),
            "controllers": _table([_cells(e, _CONTROLLER_TITLES) for e in slot.controllers]),
            "switches": _table([_cells(each, _SWITCH_TITLES) for each in slot.switches]),
            "hosts": _table(
                [_cells(e, _HOST_TITLES) for e in slot.hosts if e["sent"] + e["received"]]
            ),
        },
        "plots": plots_of(slot) if slot.is_simulated else None,
    }


def _tiles(slot: SlotResult) -> Iterator[tuple[str, str, str, bool]]:
    """The few figures that stand large: each one's title, value and caption, and if it is bad."""
    row, rejected = slot.row, len(findings.rejections(slot))
    if tcp := completion_of(slot):
        tail, median = time_text(tcp, "p99"), f"median {time_text(tcp, 'p50')}"
        yield "Transfers, 99th percentile", tail, median, bool(tcp["unfinished"])
    if row.get("sent"):
        title = "Packets dropped and resent" if is_all_sent_again(slot) else "Packets lost"
        share = percent(row["loss"]) if row["lost"] else "None"
        yield title, share, f"{row['lost']:,} of {row['sent']:,}", bool(row["lost"])
    if not tcp and row.get("delay_p99_ms") is not None:
        mean = f"mean {milliseconds(row['delay_mean_ms'])}"
        yield "Delay, 99th percentile", milliseconds(row["delay_p99_ms"]), mean, False
    if top := fullest(slot):
        is_bad = bool(top.get("dropped")) or top in overfull(slot)
        yield "Fullest", percent(top["utilisation"]), name_of(top), is_bad
    if slot.has_plan:
        caption = f"of {counted(row['flows'], 'flow')}"
        yield "Flows rejected", f"{rejected:,}" if rejected else "None", caption, bool(rejected)


def _failure_marks(slot: SlotResult) -> Iterator[Document]:
    """One for each part that was down before the slot, or failed or was repaired in it."""
    before = [
        (text, "down", "was down before this slot") for text in slot.row.get("failed_parts", ())
    ]
    within = [
        (
            each["what"],
            "repaired" if each["kind"] == "repair" else "failed",
            event_verb(each),
        )
        for each in incidents(slot)
    ]
    marks: dict[Part, Document] = {}
    for text, state, words in (*before, *within):
        part = parse_event(text, slot.topology).part
        label = f"{marks[part]['label']}, and" if part in marks else part_name(text)
        at = part.ids
        if part.kind == "controller":
            at = tuple(each.id for each in slot.topology.switches if each.controller in part.ids)
        marks[part] = {"kind": part.kind, "at": at, "state": state, "label": f"{label} {words}"}
    yield from marks.values()


def _queue_marks(slot: SlotResult) -> Iterator[Document]:
    def mark(queue: Row, state: str, words: str) -> Document:
        kind = "middlebox" if "switch" in queue else "link"
        label = f"{name_of(queue).removeprefix('the ')} {words}"
        return {"kind": kind, "at": switches_of(queue), "state": state, "label": label}

    full = dropping(slot)
    for each in sorted(slot.switches, key=lambda each: -each["dropped"])[:_MOST_MARKED_QUEUES]:
        if each["dropped"]:
            label = f"{each['switch']}'s program dropped {counted(each['dropped'], 'packet')}"
            yield {"kind": "switch", "at": [each["switch"]], "state": "dropping", "label": label}
    for each in full[:_MOST_MARKED_QUEUES]:
        yield mark(each, "dropping", f"dropped {counted(each['dropped'], 'packet')}")
    for each in lossy(slot)[:_MOST_MARKED_QUEUES]:
        yield mark(each, "dropping", f"lost {counted(each['randomly_lost'], 'packet')} at random")
    if not full and (top := fullest(slot)):
        yield mark(top, "fullest", f"is the fullest, at {percent(top['utilisation'])}")


def _queue_cells(slot: SlotResult, queue: Row) -> dict[str, str]:
    load = load_of(slot)
    cells = {
        "Where": name_of(queue).removeprefix("the "),
        "Full": percent(queue["utilisation"]),
        "Capacity": figure(queue["capacity_mbps"], 6),
    }
    if slot.has_plan:
        cells["Planned" + f" × {figure(load)}" * (load != 1)] = figure(due_mbps(slot, queue), 4)
    if "measured_mbps" in queue:
        cells["Measured"] = figure(queue["measured_mbps"], 4)
    if "dropped" in queue:
        cells["Packets dropped"] = f"{queue['dropped']:,}"
        cells["Lost at random"] = f"{n:,}" if (n := queue.get("randomly_lost")) else ""
        cells["Mean wait, ms"] = figure(round(wait_ms(queue, "mean"), 4))
        cells["Longest wait, ms"] = figure(round(wait_ms(queue, "max"), 4))
    return cells


def _cells(row: Row, titles: dict[str, str]) -> dict[str, str]:
    """The row's columns that have a value, by their titles."""
    known = ((title, row[key]) for key, title in titles.items() if row.get(key) is not None)
    return {title: e if isinstance(e, str) else figure(round(e, 3)) for title, e in known}


def _table(rows: Sequence[dict[str, str]], last_text: str = "") -> Document:
    """The first column is text, and all up to `last_text`. One that no row fills is left out."""
    titles = columns_of(rows)
    texts = titles[: titles.index(last_text) + 1] if last_text in titles else titles[:1]
    header = [title for title in titles if any(row.get(title) for row in rows)]
    return {
        "header": header,
        "text_columns": sum(title in texts for title in header),
        "rows": [[row.get(title, "") for title in header] for row in rows],
    }

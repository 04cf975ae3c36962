"""What the page shows of one slot. Every word and figure is written here; the scripts only draw."""

from collections.abc import Iterator, Sequence

from p4steer.inputs.failures import parse_event
from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult, columns_of
from p4steer.views import findings
from p4steer.views.queues import (
    dropping,
    due_mbps,
    fullest,
    load_of,
    lossy,
    name_of,
    queues,
    switches_of,
    wait_ms,
)
from p4steer.views.report.flow_view import flows_of
from p4steer.views.transfer_times import by_size, completion_of, is_all_sent_again, time_text
from p4steer_base.phrases import counted, figure, milliseconds, percent
from topologies.outage import Part, heirs, ids_of

_MOST_MARKED_QUEUES = 3


def view_of(slot: SlotResult) -> Document:
    measured, flows = slot.measured, flows_of(slot)
    by_harm = sorted(queues(slot), key=lambda e: (-e.get("dropped", 0), -e["utilisation"]))
    return {
        "headline": findings.headline(slot),
        "has_trouble": findings.has_trouble(slot),
        "is_measured": bool(measured),
        "mismatches": measured.get("mismatches", ()),
        "tiles": list(_tiles(slot)),
        "explanations": findings.explanations(slot),
        "notes": findings.notes(slot),
        "background": [*findings.plan_quality(slot), *findings.measurements(slot)],
        "masters": heirs(slot.topology, ids_of(slot.outage, "controller")) if slot.outage else {},
        "loads": [(switches_of(each), round(each["utilisation"], 4)) for each in by_harm],
        "marks": [*_failure_marks(slot), *_queue_marks(slot)],
        "flows": [flow for flow, _ in flows],
        "tables": {
            "sizes": _table(by_size(slot)),
            "flows": _table([cells for _, cells in flows], last_text="Reports at"),
            "queues": _table([_queue_cells(slot, each) for each in by_harm]),
            "controllers": _table([_controller_cells(each) for each in slot.controllers]),
        },
        "plots": _plots(measured) if "simulation" in measured else None,
    }


def _tiles(slot: SlotResult) -> Iterator[tuple[str, str, str, bool]]:
    """The few figures that stand large: each one's title, value and caption, and if it is bad."""
    row, rejected = slot.slots[0], len(findings.rejections(slot))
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
        is_over = top["utilisation"] > 1
        caption = name_of(top) + ", with its backlog" * (is_over and "dropped" in top)
        yield "Fullest", percent(top["utilisation"]), caption, is_over or bool(top.get("dropped"))
    caption = f"of {counted(row['flows'], 'flow')}"
    yield "Flows rejected", f"{rejected:,}" if rejected else "None", caption, bool(rejected)


def _failure_marks(slot: SlotResult) -> Iterator[Document]:
    """One for each part that was down before the slot, or failed or was repaired in it."""
    before = [
        (text, "down", "was down before this slot") for text in slot.document.get("failed", ())
    ]
    within = [
        (
            each["what"],
            "repaired" if each.get("is_repair") else "failed",
            findings.what_befell(each),
        )
        for each in findings.events(slot)
    ]
    marks: dict[Part, Document] = {}
    for text, state, words in (*before, *within):
        part = parse_event(text, slot.topology).part
        label = f"{marks[part]['label']}, and" if part in marks else findings.part_name(text)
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
        "Planned" + f" × {figure(load)}" * (load != 1): figure(due_mbps(slot, queue), 4),
    }
    if "measured_mbps" in queue:
        cells["Measured"] = figure(queue["measured_mbps"], 4)
    if "dropped" in queue:
        cells["Packets dropped"] = f"{queue['dropped']:,}"
        cells["Lost at random"] = f"{n:,}" if (n := queue.get("randomly_lost")) else ""
        cells["Mean wait, ms"] = figure(wait_ms(queue, "mean"))
        cells["Longest wait, ms"] = figure(wait_ms(queue, "max"))
    return cells


def _controller_cells(controller: Row) -> dict[str, str]:
    titles = {
        "capacity": "Capacity a second",
        "planned_requests": "Planned",
        "requests": "Measured",
        "response_mean_ms": "Mean response, ms",
        "response_p99_ms": "99th percentile, ms",
    }
    known = (key for key in titles if controller.get(key) is not None)
    return {"Controller": controller["id"]} | {titles[k]: figure(controller[k]) for k in known}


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


def _plots(measured: Document) -> Document:
    timeline = measured["timeline"]
    timed = (at for at, each in enumerate(measured["flows"]) if each["delay_ms"])
    return {
        "percentiles": measured["percentiles"],
        "delay_ms": measured["delay_ms"] and measured["delay_ms"]["percentiles"],
        "slowest": max(timed, key=lambda at: measured["flows"][at]["delay_ms"]["p99"], default=-1),
        "responses": [
            (each["id"], each["response_ms"]["percentiles"])
            for each in measured["controllers"]
            if each["response_ms"]
        ],
        "step_s": timeline["step_s"],
        "dropped": timeline["dropped"],
        "queues": [
            {
                "name": f"middlebox at {each['middlebox']}"
                if "middlebox" in each
                else name_of(each),
                "max_bytes": each["max_bytes"],
                "dropped": each["dropped"] if any(each["dropped"]) else None,
            }
            for each in timeline["queues"]
        ],
    }

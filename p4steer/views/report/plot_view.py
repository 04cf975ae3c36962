"""The figures behind a simulated slot's plots."""

from p4steer.results.documents import Document, queues_with_steps
from p4steer.results.tables import SlotResult
from p4steer.views.events import event_text, step_edges_s
from p4steer.views.findings import timed_controllers
from p4steer.views.queues import name_of, queues
from traffic.packets.distribution import PERCENTILES

_STEP_COLUMNS = ("sent", "lost", "goodput_mbps", "dropped")


def plots_of(slot: SlotResult) -> Document:
    tails = {at: e["delay_p99_ms"] for at, e in enumerate(slot.flows) if e["delay_p99_ms"]}
    *starts, _ = edges = step_edges_s(slot)
    steps, shown = slot.timeline[: len(starts)], slice(len(starts))
    return {
        "percentiles": PERCENTILES,
        "delay_ms": slot.row["delay_percentiles_ms"],
        "slowest": max(tails, key=tails.__getitem__, default=-1),
        "responses": [(e["id"], e["response_percentiles_ms"]) for e in timed_controllers(slot)],
        "slot_s": slot.row["duration_s"],
        "edges_s": [round(each, 12) for each in edges],
        **{name: [each[name] for each in steps] for name in _STEP_COLUMNS if name in steps[0]},
        "events": [
            {"time_s": each["time_s"], "kind": each["kind"], "text": event_text(each)}
            for each in slot.events
            if each["time_s"] is not None and each["time_s"] >= 0
        ],
        "queues": [
            {
                "name": name_of(each).removeprefix("the "),
                "max_bytes": each["peak_bytes_by_step"][shown],
                "dropped": each["dropped_by_step"][shown] if any(each["dropped_by_step"]) else None,
            }
            for each in queues_with_steps(queues(slot))
        ],
    }

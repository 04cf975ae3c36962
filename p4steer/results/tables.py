"""One slot of a result document, as rows with flat keys. docs/results.md describes them."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from control_plane.planning.model.plan import Decision, Route
from control_plane.planning.model.validator import PlannedLoads, loads_of
from p4steer.inputs.failures import parse_event
from p4steer.results.documents import Document, decision_of
from topologies.model import Topology
from topologies.outage import Outage, degraded
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.spreadsheet import guarded

Row = dict[str, Any]

TABLES = {
    "slots": ("slot",),
    "flows": ("slot", "id"),
    "routes": ("slot", "flow", "share", "route"),
    "links": ("slot", "from", "to", "capacity_mbps", "planned_mbps", "utilisation"),
    "middleboxes": ("slot", "switch", "capacity_mbps", "planned_mbps", "utilisation"),
    "controllers": ("slot", "id", "capacity"),
    "transfers": (
        *("slot", "flow", "start_s", "bytes", "completion_ms", "slowdown", "retransmitted"),
    ),
}
"""Each is a property of SlotResult. These columns come first, and even an empty table has them."""
COMMAND = "run-p4"
PROGRAM_TABLES = {
    "slots": ("slot",),
    "flows": ("slot", "id", "source", "destination"),
    "links": ("slot", "from", "to", "port", "capacity_mbps", "measured_mbps", "utilisation"),
    "hosts": ("slot", "host", "sent", "received"),
    "switches": ("slot", "switch", "dropped", "unsent", "digests", "packet_ins"),
    "transfers": TABLES["transfers"],
}
_SUMMARIES = {
    "delay_ms": ("mean", "p50", "p99", "max"),
    "response_ms": ("mean", "p50", "p99", "max"),
    "queue_bytes": ("mean", "max"),
    "completion_ms": ("mean", "p50", "p99"),
    "slowdown": ("mean", "p50", "p99"),
}


@dataclass(frozen=True)
class SlotResult:
    """`topology` is the whole network, and `given` the flows as the user declared them."""

    topology: Topology
    given: Slot
    document: Document

    @property
    def number(self) -> int:
        return self.given.number

    @property
    def measured(self) -> Document:
        """It is empty if the slot was only planned."""
        found: Document = self.document.get("measured", {})
        return found

    @cached_property
    def outage(self) -> Outage:
        """What had failed when the slot was planned."""
        texts = self.document.get("failed", ())
        return frozenset(parse_event(text, self.topology).part for text in texts)

    @property
    def broken(self) -> Outage:
        """That, and whatever failed in the slot."""
        events = self.measured.get("failure", {}).get("parts", ())
        failed = (each["what"] for each in events if not each.get("is_repair"))
        return self.outage | {parse_event(text, self.topology).part for text in failed}

    @property
    def planned(self) -> list[tuple[Macroflow, Decision]]:
        """With the rates and ratios that the planner believed, which feedback may have changed."""
        flows = self.given.flows
        if seen := self.measured.get("flows"):
            flows = tuple(
                replace(flow, rate_mbps=each["planned_mbps"], ratio=each["planned_ratio"])
                if "planned_ratio" in each
                else flow
                for flow, each in zip(flows, seen, strict=True)
            )
        return list(zip(flows, map(decision_of, self.document["flows"]), strict=True))

    @cached_property
    def slots(self) -> list[Row]:
        measured, row = self.measured, flat(self.document) | self.document["metrics"]
        if measured:
            packets = measured["packets"]
            lost = packets["sent"] - packets["delivered"] - packets.get("filtered", 0)
            row |= {k: v for k, v in flat(measured).items() if k != "seconds"} | packets
            row |= {"lost": lost, "loss": lost / packets["sent"] if packets["sent"] else None}
            row |= measured.get("simulation", {}) | flat(measured.get("completion", {}))
            for part in ("handover", "setup_time", "failure"):
                row |= {f"{part}_{k}": v for k, v in flat(measured.get(part, {})).items()}
        return [row | {"failed": " ".join(self.document.get("failed", ()))}]

    @property
    def flows(self) -> list[Row]:
        seen = {each["id"]: flat(each) for each in self.measured.get("flows", ())}
        for each in seen.values():
            each.setdefault("lost", each["sent"] - each["delivered"])
        return [
            {
                "slot": self.number,
                "id": flow.id,
                "source": flow.source,
                "destination": flow.destination,
                "chain": flow.chain_text,
                "requests": int(flow.requests),
                "planned_mbps": flow.rate_mbps,
                "accepted": decision.accepted,
                "reason": decision.reason,
                "routes": len(decision.all_routes),
                **self._way(decision),
                **seen.get(flow.id, {}),
            }
            for flow, decision in self.planned
        ]

    @property
    def routes(self) -> list[Row]:
        seen = {each["id"]: each.get("routes", ()) for each in self.measured.get("flows", ())}
        return [
            {
                "slot": self.number,
                "flow": flow.id,
                "share": route.share,
                **self._way(route),
                "planned_mbps": route.share * flow.rate_mbps,
                **(seen[flow.id][number] if seen.get(flow.id) else {}),
            }
            for flow, decision in self.planned
            for number, route in enumerate(decision.all_routes)
        ]

    @cached_property
    def links(self) -> list[Row]:
        """Each direction that has a planned or a measured load."""
        entries = self.measured.get("links") or [
            {"from": a, "to": b, "planned_mbps": mbps}
            for (a, b), mbps in self._loads.link_mbps.items()
        ]
        capacity = self.topology.capacity_mbps
        return [self._load(each, capacity[each["from"], each["to"]]) for each in entries]

    @cached_property
    def middleboxes(self) -> list[Row]:
        entries = self.measured.get("middleboxes") or [
            {"switch": switch, "planned_mbps": mbps}
            for switch, mbps in self._loads.middlebox_mbps.items()
        ]
        boxes = ((each, self.topology.switch[each["switch"]].middlebox) for each in entries)
        return [self._load(each, box.capacity_mbps) for each, box in boxes if box]

    @property
    def controllers(self) -> list[Row]:
        capacity = {each.id: each.capacity for each in self.topology.controllers}
        entries = self.measured.get("controllers") or [
            {"id": each.id, "planned_requests": self._loads.requests.get(each.id, 0)}
            for each in degraded(self.topology, self.outage).controllers
        ]
        return [{"slot": self.number, "capacity": capacity[e["id"]]} | flat(e) for e in entries]

    @property
    def transfers(self) -> list[Row]:
        return [{"slot": self.number} | each for each in self.measured.get("transfers", ())]

    @cached_property
    def _loads(self) -> PlannedLoads:
        flows, decisions = [flow for flow, _ in self.planned], [each for _, each in self.planned]
        return loads_of(degraded(self.topology, self.outage), flows, decisions)

    def _load(self, entry: Document, capacity_mbps: float) -> Row:
        """`utilisation` is measured, if the slot was."""
        mbps = entry["measured_mbps" if "measured_mbps" in entry else "planned_mbps"]
        own = {"capacity_mbps": capacity_mbps, "utilisation": mbps / capacity_mbps}
        return {"slot": self.number} | flat(entry) | own

    def _way(self, way: Decision | Route) -> Row:
        return {
            "route": " ".join(way.route),
            "hops": len(way.route) - 1 if way.route else None,
            "middlebox": " ".join(way.route[hop] for hop in way.middlebox_hops),
            "report_switch": way.route[way.report_hop] if way.route else "",
        }


def columns_of(rows: Iterable[Mapping[str, object]], first: Sequence[str] = ()) -> list[str]:
    return list(dict.fromkeys([*first, *(column for row in rows for column in row)]))


def as_csv(rows: Sequence[Mapping[str, object]], first: Sequence[str] = ()) -> str:
    """A row that lacks a column has an empty cell there. No cell runs as a formula."""
    header, text = columns_of(rows, first), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(guarded(c) if isinstance(c, str) else c for c in map(row.get, header))
    return text.getvalue()


def flat(entry: Document) -> Row:
    """Without its lists. `delay_ms` with its `mean` becomes `delay_mean_ms`."""
    row: Row = {}
    for key, value in entry.items():
        if key in _SUMMARIES:
            stem, _, unit = key.partition("_")
            names = {each: "_".join(filter(None, (stem, each, unit))) for each in _SUMMARIES[key]}
            row |= {name: value and value[each] for each, name in names.items()}
        elif not isinstance(value, dict | list | tuple):
            row[key] = value
    return row

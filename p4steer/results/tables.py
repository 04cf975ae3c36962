"""One slot's tables, which every view and every file is made from."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

from control_plane.planning.model.plan import Decision, Route
from control_plane.planning.model.validator import PlannedLoads, loads_of
from control_plane.planning.planner import SlotPlan
from p4steer.inputs.failures import parse_event
from p4steer.results.columns import TABLES
from p4steer.results.documents import Document, Tables, decision_of, exported, imported
from p4steer.results.documents import Row as Row
from topologies.model import Topology
from topologies.outage import Outage, degraded, ids_of
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.spreadsheet import guarded

Planned = list[tuple[Macroflow, Decision]]


@dataclass(frozen=True)
class SlotResult:
    """Each of its `tables` is also an attribute, such as `slot.links`.

    `topology` is the whole network, and `given` the flows as the user declared them. `planned` has
    them at the rates that the planner believed, each with its first decision. `last` are the
    decisions at the slot's end, if a part failed or was repaired in it.
    """

    topology: Topology
    given: Slot
    tables: Tables
    planned: Planned
    last: Sequence[Decision] = ()
    split_chains: bool = False

    def __post_init__(self) -> None:
        """Add the columns that every kind of slot derives in the same way."""
        number = {"slot": self.number}
        tables = {name: [number | row for row in self.tables.get(name, ())] for name in TABLES}
        for row in (*tables["slots"], *tables["flows"], *tables["timeline"]):
            if "sent" in row and "lost" not in row:
                row["lost"] = max(0, row["sent"] - row["delivered"] - row.get("filtered", 0))
        if "sent" in (row := tables["slots"][0]):
            row["loss"] = row["lost"] / row["sent"] if row["sent"] else None
        object.__setattr__(self, "tables", tables)

    def __getattr__(self, table: str) -> list[Row]:
        if table not in TABLES:
            raise AttributeError(table)
        return self.tables[table]

    @property
    def number(self) -> int:
        return self.given.number

    @property
    def row(self) -> Row:
        """Its row of the table `slots`."""
        return self.tables["slots"][0]

    @property
    def has_plan(self) -> bool:
        """It has none under a user's own P4 program."""
        return "accepted" in self.row

    @property
    def is_measured(self) -> bool:
        return "sent" in self.row

    @property
    def is_simulated(self) -> bool:
        return "duration_s" in self.row

    @cached_property
    def outage(self) -> Outage:
        """What had failed when the slot was planned."""
        return _parts(self.row.get("failed_parts", ()), self.topology)

    @property
    def broken(self) -> Outage:
        """Every part that was broken at any time in the slot."""
        failed = (each["what"] for each in self.events if each["kind"] == "failure")
        return self.outage | _parts(failed, self.topology)

    @cached_property
    def document(self) -> Document:
        """Its entry of result.json."""
        return exported(self.tables, self.planned, self.last, self.split_chains)

    @property
    def measured(self) -> Document:
        """That entry's `measured`, which is empty if the slot was only planned."""
        found: Document = self.document.get("measured", {})
        return found


def slot_result(
    topology: Topology,
    plan: SlotPlan,
    outage: Outage = frozenset(),
    split_chains: bool = False,
    counts: Tables | None = None,
    last: Sequence[Decision] = (),
    given: Slot | None = None,
    actual: Slot | None = None,
) -> SlotResult:
    """The tables of a plan that was made around `outage`, with any `counts` of its packets."""
    counts, bottlenecks = counts or {}, asdict(plan.bottlenecks) if plan.bottlenecks else {}
    bound = {"lower_bound": plan.lower_bound, "gap": plan.gap, "proven": plan.proven}
    row = {
        "seconds": round(plan.seconds, 6),
        **asdict(plan.metrics),
        **plan.figures,
        **(bound if plan.lower_bound is not None else {}),
        **bottlenecks,
        **({"plan_notes": list(plan.notes)} if plan.notes else {}),
        **({"failed_parts": _failed(outage)} if outage else {}),
        **counts.get("slots", [{}])[0],
    }
    planned = list(zip(plan.slot.flows, plan.decisions, strict=True))
    tables = _joined(topology, planned, {**counts, "slots": [row]}, plan.loads, actual)
    return SlotResult(topology, given or plan.slot, tables, planned, last, split_chains)


def program_result(topology: Topology, number: int, counts: Tables) -> SlotResult:
    """The tables of a slot that had no plan. The `topology`'s nodes are switches and hosts."""
    totals = {key: sum(each[key] for each in counts["flows"]) for key in ("sent", "delivered")}
    tables = {**counts, "slots": [totals | counts["slots"][0]]}
    return SlotResult(topology, Slot(number, ()), tables, [])


def saved_result(
    topology: Topology, given: Slot, entry: Document, actual: Slot | None = None
) -> SlotResult:
    """The tables of a slot's entry of result.json, whichever release saved it."""
    counts = imported(entry)
    if "metrics" not in entry:
        return program_result(topology, given.number, counts)
    [row], seen = counts["slots"], {each["id"]: each for each in counts["flows"]}
    row.setdefault("peak", max(row["eta2"], row["middlebox_utilisation"]))
    if "sent" in row:
        row |= {key: row.get(key, 0) for key in ("filtered", "unmatched")}
    flows = [
        replace(flow, rate_mbps=cells["planned_mbps"], ratio=cells["planned_ratio"])
        if "planned_ratio" in (cells := seen.get(flow.id, {}))
        else flow
        for flow in given.flows
    ]
    decisions = list(map(decision_of, entry["flows"]))
    last = list(map(decision_of, entry.get("measured", {}).get("failure", {}).get("flows", ())))
    if last and "events" not in entry["measured"]:
        counts["routes"] += _unmeasured_routes(decisions, last, counts["events"])
    left = degraded(topology, _parts(row.get("failed_parts", ()), topology))
    planned = list(zip(flows, decisions, strict=True))
    tables = _joined(topology, planned, counts, loads_of(left, flows, decisions), actual)
    is_split = any("function_hops" in each for each in entry["flows"])
    return SlotResult(topology, given, tables, planned, last, is_split)


def columns_of(rows: Iterable[Mapping[str, object]]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def listed_columns(table: str, rows: Sequence[Row]) -> list[str]:
    """Those that a CSV file or a DataFrame of these rows has, in the order of their declaration."""
    declared, found = TABLES[table].columns, dict.fromkeys(columns_of(rows))
    wanted = {*found, *(() if rows else list(declared)[: TABLES[table].first])}
    plain = [name for name, each in declared.items() if name in wanted and each.kind is not object]
    return plain + [name for name in found if name not in declared]


def as_csv(rows: Sequence[Mapping[str, object]], header: Sequence[str] = ()) -> str:
    """By default with every column. A row that lacks one has an empty cell. None is a formula."""
    header, text = header or columns_of(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(guarded(c) if isinstance(c, str) else c for c in map(row.get, header))
    return text.getvalue()


def _joined(
    topology: Topology, planned: Planned, counts: Tables, loads: PlannedLoads, actual: Slot | None
) -> Tables:
    """The counts beside the plan. Where nothing was counted, the rows are the plan's own."""
    [row], seen = counts["slots"], {each["id"]: each for each in counts.get("flows", ())}
    failed = row.get("failed_parts", ())
    for flow in actual.flows if actual else ():
        seen[flow.id] = seen.get(flow.id, {}) | {"actual_mbps": flow.rate_mbps}
    links = counts.get("links") or [
        {"from": a, "to": b, "planned_mbps": mbps} for (a, b), mbps in loads.link_mbps.items()
    ]
    boxes = counts.get("middleboxes") or [
        {"switch": switch, "planned_mbps": mbps} for switch, mbps in loads.middlebox_mbps.items()
    ]
    controllers = counts.get("controllers") or [
        {"id": each.id, "planned_requests": loads.requests.get(each.id, 0)}
        for each in degraded(topology, _parts(failed, topology)).controllers
    ]
    capacity = {each.id: each.capacity for each in topology.controllers}
    return {
        **counts,
        "slots": [row | {"failed": " ".join(failed)}],
        "flows": [_flow(flow, decision) | seen.get(flow.id, {}) for flow, decision in planned],
        "routes": list(_routes(planned, counts.get("routes", ()))),
        "links": [_load(each, topology.capacity_mbps[each["from"], each["to"]]) for each in links],
        "middleboxes": [
            _load(each, box.capacity_mbps)
            for each in boxes
            if (box := topology.switch[each["switch"]].middlebox)
        ],
        "controllers": [each | {"capacity": capacity[each["id"]]} for each in controllers],
    }


def _flow(flow: Macroflow, decision: Decision) -> Row:
    return {
        "id": flow.id,
        "source": flow.source,
        "destination": flow.destination,
        "chain": flow.chain_text,
        "requests": int(flow.requests),
        "planned_mbps": flow.rate_mbps,
        "accepted": decision.accepted,
        "reason": decision.reason,
        "routes": len(decision.all_routes),
        **_way(decision),
    }


def _routes(planned: Planned, counts: Iterable[Row]) -> Iterator[Row]:
    """The counts of a first plan's routes may lack their `way`, and are then in its order."""
    by_flow = defaultdict(list)
    for each in counts:
        by_flow[each["flow"]].append(each)
    for flow, decision in planned:
        own, ways = by_flow.get(flow.id, []), decision.all_routes
        if not own or own[0].get("from_s", 0) > 0:
            own = [{}] * len(ways) + own
        for at, cells in enumerate(own):
            way = cells.get("way") or ways[at]
            plain = {
                "flow": flow.id,
                "share": way.share,
                "way": way,
                "from_s": 0.0,
                "until_s": None,
            }
            yield plain | _way(way) | {"planned_mbps": way.share * flow.rate_mbps} | cells


def _unmeasured_routes(
    first: Sequence[Decision], last: Sequence[Decision], events: Sequence[Row]
) -> Iterator[Row]:
    """Earlier releases saved only a slot's last plan, and counted nothing for its routes."""
    from_s = max((each["time_s"] or 0.5) + (each["settled_s"] or 0) for each in events)
    for before, after in zip(first, last, strict=True):
        for way in after.all_routes if after.all_routes != before.all_routes else ():
            yield {"flow": after.id, "way": way, "from_s": from_s}


def _load(cells: Row, capacity_mbps: float) -> Row:
    mbps = cells["measured_mbps" if "measured_mbps" in cells else "planned_mbps"]
    return cells | {"capacity_mbps": capacity_mbps, "utilisation": mbps / capacity_mbps}


def _way(way: Decision | Route) -> Row:
    return {
        "route": " ".join(way.route),
        "hops": len(way.route) - 1 if way.route else None,
        "middlebox": " ".join(way.route[hop] for hop in way.middlebox_hops),
        "report_switch": way.route[way.report_hop] if way.route else "",
    }


def _failed(outage: Outage) -> list[str]:
    """A dead switch's links and middlebox go without saying."""
    dead = ids_of(outage, "switch")
    implied = (e for e in outage if e.kind in ("link", "middlebox") and dead.intersection(e.ids))
    return sorted(map(str, outage.difference(implied)))


def _parts(texts: Iterable[str], topology: Topology) -> Outage:
    return frozenset(parse_event(text, topology).part for text in texts)

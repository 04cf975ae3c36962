"""A slot's tables as an entry of result.json, and back. Each column says where it goes."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from control_plane.planning.model.plan import Decision, Route
from p4steer.results.columns import TABLES
from traffic.flows.macroflow import Macroflow

FORMAT = 1
Document = dict[str, Any]
Row = dict[str, Any]
Tables = Mapping[str, list[Row]]

# These tables are lists under `measured`. A slot has the first few even if they are empty.
_ALWAYS_LISTED = ("flows", "links", "middleboxes", "controllers")
_LISTED = (*_ALWAYS_LISTED, "hosts", "switches", "transfers", "events", "traces")
# With no sample, one of these is null as a whole.
_DISTRIBUTIONS = ("delay_ms", "response_ms")


def as_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def exported(
    tables: Tables,
    planned: Sequence[tuple[Macroflow, Decision]],
    last: Sequence[Decision],
    split_chains: bool,
) -> Document:
    """`planned` is the slot's first plan, and `last` that at its end if a part failed."""
    [row], functions = tables["slots"], {flow.id: len(flow.chain) for flow, _ in planned}

    def listed(decisions: Sequence[Decision]) -> list[Document]:
        return [_decision(each, functions[each.id], split_chains) for each in decisions]

    entry = {"slot": row["slot"]} | _nested("slots", row)
    measured = entry.pop("measured", None)
    if "metrics" in entry:
        entry["flows"] = listed([decision for _, decision in planned])
    if measured is None:
        return entry
    for name in (each for each in _LISTED if tables[each] or each in _ALWAYS_LISTED):
        measured[name] = [_nested(name, each) for each in tables[name]]
    flows = {each["id"]: each for each in measured["flows"] if planned}
    for each in flows.values():
        each["routes"] = []
    for route in (each for each in tables["routes"] if "sent" in each or each["from_s"]):
        flow, cells = flows[route["flow"]], _nested("routes", route)
        if route["from_s"] or not route["way"].route:
            way = {"share": route["share"]} | _way(
                route["way"], functions[flow["id"]], split_chains
            )
            flow.setdefault("later_routes", []).append(way | cells)
        else:
            flow["routes"].append(cells)
    if "completion" in measured:
        measured["completion"]["sizes"] = [_nested("sizes", each) for each in tables["sizes"]]
    if "failure" in measured:
        parts = [_part(each) for each in tables["events"] if each["kind"] in ("failure", "repair")]
        measured["failure"] |= {"parts": parts, "flows": listed(last)}
    if tables["timeline"]:
        measured["timeline"] = _timeline(tables)
    return entry | {"measured": measured}


def imported(entry: Document) -> dict[str, list[Row]]:
    """The rows that a slot's entry has, without the columns that follow from its plan."""
    known = {path[0] for path in _paths("slots").values()} | {"slot", "flows"}
    figures = {key: value for key, value in entry.items() if key not in known}
    measured = entry.get("measured", {})
    tables = {name: [_flat(name, e) for e in measured.get(name, ())] for name in _LISTED}
    tables["slots"] = [figures | _flat("slots", entry)]
    tables["sizes"] = [_flat("sizes", e) for e in measured.get("completion", {}).get("sizes", ())]
    tables["routes"] = [
        {"flow": flow["id"]} | _flat("routes", e) | ({"way": _route(e)} if "route" in e else {})
        for flow in measured.get("flows", ())
        for e in (*flow.get("routes", ()), *flow.get("later_routes", ()))
    ]
    if "events" not in measured:
        tables["events"] = list(map(_event, measured.get("failure", {}).get("parts", ())))
    if timeline := measured.get("timeline"):
        tables["timeline"] = _steps(timeline)
        if idle := _place_steps(timeline["queues"], [*tables["links"], *tables["middleboxes"]]):
            tables["slots"][0]["idle_queues"] = idle
    return tables


def decision_of(entry: Document) -> Decision:
    """An entry of a slot's `flows`, read back."""
    if not entry["accepted"]:
        return Decision(entry["id"], reason=entry["reason"])
    return Decision.over(entry["id"], [*map(_route, entry.get("routes", ()))] or [_route(entry)])


def queues_with_steps(queues: Sequence[Row]) -> list[Row]:
    """The few whose length is known step by step: those that dropped most, or else grew longest."""
    found = (each for each in queues if "peak_bytes_by_step" in each)
    return sorted(found, key=_worst_first)


@cache
def _paths(table: str) -> dict[str, list[str]]:
    return {name: e.path.split(".") for name, e in TABLES[table].columns.items() if e.path}


def _nested(table: str, row: Row) -> Document:
    """An algorithm may add figures of its own to a slot. Any other column must be declared."""
    entry: Document = {}
    for name, (*parents, key) in _paths(table).items():
        if name in row:
            if row[name] is None and parents and parents[-1] in _DISTRIBUTIONS:
                *parents, key = parents
            place = entry
            for parent in parents:
                place = place.setdefault(parent, {})
            place[key] = row[name]
    others = {name: row[name] for name in row if name not in TABLES[table].columns}
    if others and table != "slots":
        raise KeyError(f"the column {min(others)} of {table} is not declared in columns.py")
    return entry | others


def _flat(table: str, entry: Document) -> Row:
    row = {}
    for name, path in _paths(table).items():
        with suppress(KeyError):
            value: Any = entry
            for key in path:
                value = None if value is None else value[key]
            row[name] = value
    return row


def _way(way: Decision | Route, functions: int, split_chains: bool) -> Document:
    hops = list(way.hops_of_functions(functions))
    return {
        "route": list(way.route),
        "middlebox_hop": way.middlebox_hop,
        **({"function_hops": hops} if split_chains or way.function_hops else {}),
        "report_hop": way.report_hop,
    }


def _route(entry: Document) -> Route:
    hops = entry["middlebox_hop"], entry["report_hop"], tuple(entry.get("function_hops", ()))
    return Route(entry.get("share", 1.0), tuple(entry["route"]), *hops)


def _decision(decision: Decision, functions: int, split_chains: bool) -> Document:
    if not decision.accepted:
        return {"id": decision.id, "accepted": False, "reason": decision.reason}
    routes = [{"share": e.share} | _way(e, functions, split_chains) for e in decision.routes]
    shared = {"routes": routes} if len(routes) > 1 else {}
    return {"id": decision.id, "accepted": True} | _way(decision, functions, split_chains) | shared


def _part(event: Row) -> Document:
    """An event as `failure.parts` has it."""
    return {
        "what": event["what"],
        "recovery_seconds": event["settled_s"],
        "is_repair": event["kind"] == "repair",
        "at_s": event["time_s"],
        "is_undone": event["undone"],
    }


def _event(part: Document) -> Row:
    return {
        "time_s": part.get("at_s"),
        "kind": "repair" if part.get("is_repair") else "failure",
        "what": part["what"],
        "settled_s": part["recovery_seconds"],
        "undone": part.get("is_undone", False),
    }


def _timeline(tables: Tables) -> Document:
    """A list for each column, which takes far less room than an object for each step."""
    steps, queues = tables["timeline"], [*tables["links"], *tables["middleboxes"]]
    paths = {name: key for name, [key] in _paths("timeline").items() if name in steps[0]}
    return {
        "step_s": steps[0]["step_s"],
        **{key: [each[name] for each in steps] for name, key in paths.items()},
        "queues": [
            _queue_name(e) | {"max_bytes": e["peak_bytes_by_step"], "dropped": e["dropped_by_step"]}
            for e in queues_with_steps(queues)
        ]
        + tables["slots"][0].get("idle_queues", []),
    }


def _steps(timeline: Document) -> list[Row]:
    """Earlier releases saved only the drops, in steps of one length."""
    lists = {name: timeline[key] for name, [key] in _paths("timeline").items() if key in timeline}
    return [
        {"time_s": at * timeline["step_s"], "step_s": timeline["step_s"]}
        | {name: values[at] for name, values in lists.items()}
        for at in range(len(timeline["dropped"]))
    ]


def _queue_name(queue: Row) -> Document:
    if "switch" in queue:
        return {"middlebox": queue["switch"]}
    return {"from": queue["from"], "to": queue["to"]}


def _place_steps(entries: Sequence[Document], queues: Sequence[Row]) -> list[Document]:
    """Links may be parallel, so each entry goes to the worst of its name that has none yet.

    Gives those with no row. Earlier releases saved the steps of queues that had only probes.
    """
    ranked, left = sorted(queues, key=_worst_first), []
    for entry in entries:
        free = (each for each in ranked if "peak_bytes_by_step" not in each)
        if row := next((e for e in free if _queue_name(e).items() <= entry.items()), None):
            row |= {"peak_bytes_by_step": entry["max_bytes"], "dropped_by_step": entry["dropped"]}
        else:
            left.append(entry)
    return left


def _worst_first(queue: Row) -> tuple[int, int]:
    return -queue["dropped"], -queue["queue_max_bytes"]

"""A live network's answers, as tables or as JSON."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from fractions import Fraction

from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import KeptRoute, LabelledFlow
from control_plane.rules.rule import Reading
from p4steer.checking.rules import Difference
from p4steer.live.observing import Observation, TraceStep, function_sizes
from p4steer.live.reading import Inspector
from p4steer.live.state import Live, Status
from p4steer.results.documents import as_json
from p4steer.views.terminal import print_rows, route_text
from p4steer_base.phrases import counted, percent
from traffic.captures.packets import packets_that_are


def show_status(live: Live, status: Status, json: bool) -> None:
    requests, failed, problems = status.requests, status.failed_middleboxes, [*_problems(status)]
    wiring, has_matches = live.rulebook.wiring, any(each.flow.match for each in live.flows)
    flows = [
        {
            "flow": each.flow.id,
            "chain": each.flow.chain_text,
            "from_host": wiring.hosts_at[each.flow.source][0].id,
            "to_host": (target := wiring.hosts_at[each.flow.destination][0]).id,
            "to_address": None if each.flow.match else target.address(each.last_byte),
            **({"match": each.flow.match} if has_matches else {}),
            "route": route_text(each.decision),
        }
        for each in live.flows
    ]
    if json:
        hosts = [
            {"id": h.id, "switch": h.switch, "address": h.address(), "mac": h.mac, "port": h.port}
            for h in wiring.hosts.values()
        ]
        document = {"topology": live.topology.name, "backend": live.backend, "requests": requests}
        failures = [dict(zip(("switch", "function", "cause"), e, strict=True)) for e in failed]
        lists = {"hosts": hosts, "flows": flows, "failed_middleboxes": failures}
        silent = {"silent_controllers": status.silent_controllers}
        condition = status.condition
        health = {
            "silent_switches": status.silent_switches,
            "failed": [str(part) for part, _ in condition.failed] if condition else None,
            "settled": bool(condition and condition.is_settled),
            "problems": problems,
            "draining": [
                {"flow": each.flow.id, "route": route_text(_decision(route))}
                for each in live.flows
                for route in each.draining
            ],
        }
        sys.stdout.write(as_json(document | lists | silent | health))
        return
    print(
        f"{live.topology.name} is up on {live.backend}: "
        f"{counted(len(wiring.number), 'switch')}, {counted(len(wiring.hosts), 'host')}"
    )
    print(
        "flow requests so far: " + ", ".join(f"{name} {count}" for name, count in requests.items())
    )
    print_rows(flows)
    for line in (*problems, *_draining(live)):
        print(line)


def _problems(status: Status) -> Iterator[str]:
    condition = status.condition
    for name in status.silent_controllers:
        yield f"controller {name} does not answer"
    for name in status.silent_switches:
        yield f"switch {name} does not answer"
    for switch, name, cause in status.failed_middleboxes:
        yield f"function {name} at {switch} failed: {cause}"
    if condition is None:
        yield "no root controller answers, so links are not watched and routes may be out of date"
        return
    for part, cause in condition.failed:
        how = "is worked around" if part in condition.outage else "is not yet worked around"
        yield f"{part} is out of order, and {how}" + (f": {cause}" if cause else "")
    if condition.problem:
        yield condition.problem


def show_changes(before: Live, after: Live) -> None:
    """The flows that have a new route or none, and those that have ended."""
    old = {each.flow.id: route_text(each.decision) for each in before.flows}
    new = {each.flow.id: route_text(each.decision) for each in after.flows}
    rows = [
        {"flow": name, "was": old.get(name, "(not there)"), "now": new.get(name, "(ended)")}
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    print_rows(rows, "No flow has changed its route.")
    for line in _draining(after):
        print(line)


def _draining(live: Live) -> Iterator[str]:
    for each in live.flows:
        for route in each.draining:
            way = route_text(_decision(route))
            yield f"the old connections of {each.flow.id} keep their middlebox, by {way}"
    if live.notice:
        yield live.notice


def _decision(kept: KeptRoute) -> Decision:
    return Decision.over(kept.flow.id, [kept.route])


def show_rules(inspector: Inspector, readings: Sequence[Reading], json: bool) -> None:
    has_routes = any(inspector.route_of(each.rule) for each in readings)
    rows = [
        {
            "switch": each.rule.switch,
            "flow": inspector.flow_of(each.rule),
            **({"route": inspector.route_of(each.rule)} if has_routes else {}),
            "packets": each.packets if inspector.is_counted(each.rule) else None,
            "bytes": each.bytes if inspector.is_counted(each.rule) else None,
            "rule": str(each.rule),
            "meaning": inspector.meaning(each.rule),
        }
        for each in readings
    ]
    if json:
        sys.stdout.write(
            as_json([asdict(each.rule) | row for each, row in zip(readings, rows, strict=True)])
        )
    else:
        print_rows(rows, "No entry matches.")


def show_differences(inspector: Inspector, differences: Sequence[Difference], json: bool) -> None:
    rows = [
        {
            "switch": each.rule.switch,
            "flow": inspector.flow_of(each.planned or each.rule),
            "difference": each.kind,
            "found": each.found and str(each.found),
            "planned": each.planned and str(each.planned),
        }
        for each in differences
    ]
    if json:
        sys.stdout.write(as_json(rows))
    else:
        print_rows(rows, "The switches hold what the plan calls for.")


def show_trace(
    live: Live, each: LabelledFlow, events: Sequence[TraceStep], seen: Observation, json: bool
) -> bool:
    """Print a packet's trace. Returns whether it did what the plan said."""
    outcome, failed = _outcome(each, seen), [str(part) for part in sorted(live.outage)]
    if json:
        document = {"flow": each.flow.id, **outcome, "events": [asdict(event) for event in events]}
        sys.stdout.write(as_json(document | {"failed": failed}))
    else:
        print_rows(
            [
                {"switch": e.switch, "bytes": _sizes(e), "what": e.what, "rule": e.rule}
                for e in events
            ]
        )
        print(_sentence(each, seen))
        if failed:
            print(f"The plan avoids what is out of order: {' '.join(failed)}")
    return bool(outcome["passed"])


def show_replay(live: Live, each: LabelledFlow, seen: Observation, json: bool) -> bool:
    """Print a replay's result. Returns whether the packets followed the plan, at any ratio."""
    sizes = function_sizes(live, seen.hits)
    rows = [
        {"step": name, "bytes_in": before, "bytes_out": after, "ratio": round(after / before, 4)}
        for name, before, after in sizes
    ]
    ratio = (
        float(math.prod(Fraction(after, before) for _, before, after in sizes)) if sizes else None
    )
    outcome = _outcome(each, seen)
    if json:
        ratios = {"declared_ratio": each.flow.ratio, "measured_ratio": ratio, "functions": rows}
        sys.stdout.write(as_json({"flow": each.flow.id, **outcome, **ratios}))
        return bool(outcome["passed"])
    for reason, count in seen.replayed.skipped.items():
        print(f"Left out of the capture: {packets_that_are(count, reason)}.")
    print(_sentence(each, seen))
    if len(each.routes) > 1:
        print_rows(_route_rows(each, seen))
    if ratio:
        print_rows(rows)
        print(
            f"Chain {each.flow.chain_text} achieved the ratio {ratio:.3f}; "
            f"declared {each.flow.ratio:.3f}."
        )
    return bool(outcome["passed"])


def _route_rows(each: LabelledFlow, seen: Observation) -> list[dict[str, object]]:
    routes = seen.replayed.routes
    total = max(1, sum(traffic.bytes for traffic in routes))
    return [
        {
            "route": f"{number}: {route_text(Decision.over(each.flow.id, [planned]))}",
            "planned_share": percent(planned.share),
            "sent_share": percent(traffic.bytes / total),
            "microflows": traffic.microflows,
            "delivered": traffic.delivered,
        }
        for number, (planned, traffic) in enumerate(zip(each.routes, routes, strict=False), 1)
    ]


def _outcome(each: LabelledFlow, seen: Observation) -> dict[str, object]:
    replayed = seen.replayed
    passed = (
        replayed.by_plan + replayed.filtered == replayed.sent
        if each.decision.accepted
        else not replayed.delivered
    )
    return asdict(replayed) | {"packet_ins": seen.packet_ins, "passed": passed}


def _sentence(each: LabelledFlow, seen: Observation) -> str:
    replayed = seen.replayed
    start = f"{replayed.delivered:,} of {counted(replayed.sent, 'packet')} arrived intact"
    if not each.decision.accepted:
        return f"{start}. The flow is rejected: {each.decision.reason}."
    filtered = f" Programs filtered out {replayed.filtered}." if replayed.filtered else ""
    way = "route and chain" + " that their hash selects" * (len(each.labels) > 1)
    return f"{start}, {replayed.by_plan} by the planned {way}.{filtered}"


def _sizes(event: TraceStep) -> str:
    if event.bytes_in == event.bytes_out:
        return str(event.bytes_in or "")
    return f"{event.bytes_in} -> {event.bytes_out}"

"""Plans and results as JSON. docs/results.md describes them."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from control_plane.planning.model.plan import Decision, Route
from control_plane.planning.planner import SlotPlan
from data_plane.simulator.history import STEPS, QueueHistory
from p4steer.results.completion import completion, completion_by_size, transfer_rows
from topologies.outage import Outage, ids_of
from traffic.packets.distribution import PERCENTILES, Distribution, rounded

if TYPE_CHECKING:
    from p4steer.checking.verdict import Verdict
    from p4steer.experiment.observations import Simulated

FORMAT = 1
_QUEUES_IN_A_TIMELINE = 6
_OF_A_ROUTE = ("measured_share", "sent", "delivered", "microflows")
Document = dict[str, Any]


def slot_document(
    plan: SlotPlan,
    split_chains: bool = False,
    outage: Outage = frozenset(),
    verdict: "Verdict | None" = None,
) -> Document:
    """`outage` is what had failed when the slot was planned."""
    document: Document = {
        "slot": plan.slot.number,
        "seconds": round(plan.seconds, 6),
        "metrics": asdict(plan.metrics),
        **_claims(plan),
        **({"failed": _failed(outage)} if outage else {}),
        "flows": _decisions(plan, plan.decisions, split_chains),
    }
    if verdict:
        measured = document["measured"] = _measured(plan, verdict)
        if disruption := verdict.seen.disruption:
            measured["failure"]["flows"] = _decisions(plan, disruption.decisions, split_chains)
    return document


def decision_of(entry: Document) -> Decision:
    """An entry of a slot's `flows`, read back."""

    def way(each: Document) -> Document:
        hops = {key: each[key] for key in ("middlebox_hop", "report_hop")}
        return hops | {key: tuple(each.get(key, ())) for key in ("route", "function_hops")}

    if not entry["accepted"]:
        return Decision(entry["id"], reason=entry["reason"])
    routes = tuple(Route(each["share"], **way(each)) for each in entry.get("routes", ()))
    return Decision(entry["id"], **way(entry), routes=routes)


def as_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _failed(outage: Outage) -> list[str]:
    """A dead switch's links and middlebox go without saying."""
    dead = ids_of(outage, "switch")
    implied = (e for e in outage if e.kind in ("link", "middlebox") and dead.intersection(e.ids))
    return sorted(map(str, outage.difference(implied)))


def _claims(plan: SlotPlan) -> Document:
    bound = {"lower_bound": plan.lower_bound, "gap": plan.gap, "proven": plan.proven}
    bottlenecks = asdict(plan.bottlenecks) if plan.bottlenecks else {}
    notes = {"notes": list(plan.notes)} if plan.notes else {}
    return plan.figures | (bound if plan.lower_bound is not None else {}) | bottlenecks | notes


def _decisions(plan: SlotPlan, decisions: Sequence[Decision], split_chains: bool) -> list[Document]:
    pairs = zip(plan.slot.flows, decisions, strict=True)
    return [_decision(decision, len(flow.chain), split_chains) for flow, decision in pairs]


def _decision(decision: Decision, functions: int, split_chains: bool) -> Document:
    if not decision.accepted:
        return {"id": decision.id, "accepted": False, "reason": decision.reason}

    def way(each: Decision | Route) -> Document:
        hops = list(each.hops_of_functions(functions))
        return {
            "route": list(each.route),
            "middlebox_hop": each.middlebox_hop,
            **({"function_hops": hops} if split_chains or each.function_hops else {}),
            "report_hop": each.report_hop,
        }

    routes = [{"share": each.share} | way(each) for each in decision.routes]
    shared = {"routes": routes} if len(routes) > 1 else {}
    return {"id": decision.id, "accepted": True} | way(decision) | shared


def _measured(plan: SlotPlan, verdict: "Verdict") -> Document:
    seen = verdict.seen
    statistics = {
        each.flow.id: {"rate_mbps": each.rate_mbps, "ratio": each.ratio} for each in seen.statistics
    }
    routes: dict[str, list[Document]] = {each.id: [] for each in verdict.flows}
    for route in (each for each in verdict.routes if each.way.route and not each.from_s):
        routes[route.flow].append({key: getattr(route, key) for key in _OF_A_ROUTE})
    document = {
        "passed": verdict.passed,
        "mismatches": list(verdict.mismatches),
        "notes": list(verdict.notes),
        "bytes_per_mbps": seen.bytes_per_mbps,
        "seconds": round(seen.seconds, 3),
        "entries": {"rules": len(seen.readings), "microflows": seen.admitted},
        "packets": asdict(verdict.packets),
        "links": [
            {
                "from": link.ends[0],
                "to": link.ends[1],
                "planned_mbps": link.planned_mbps,
                "measured_mbps": link.measured_mbps,
                "measured_bytes": link.measured_bytes,
            }
            for link in verdict.links
        ],
        "controllers": [
            {key: value for key, value in vars(each).items() if key != "response_ms"}
            for each in verdict.controllers
        ],
        "middleboxes": [asdict(each) for each in verdict.middleboxes],
        "flows": [
            asdict(flow)
            | {"planned_mbps": planned.rate_mbps, "planned_ratio": planned.ratio}
            | {"lost": seen.tallies[flow.id].lost, "routes": routes[flow.id]}
            | statistics.get(flow.id, {})
            for planned, flow in zip(plan.slot.flows, verdict.flows, strict=True)
        ],
        **_dynamics(verdict),
    }
    if seen.capture:
        document["skipped"] = seen.capture.skipped
    if seen.failed_middleboxes:
        document["failed_middleboxes"] = [
            {"switch": switch, "function": name, "cause": cause}
            for (switch, name), cause in seen.failed_middleboxes.items()
        ]
    if seen.simulated:
        _add_simulated(document, verdict, seen.simulated)
    return document


def _add_simulated(document: Document, verdict: "Verdict", simulated: "Simulated") -> None:
    seen, settings = verdict.seen, simulated.simulation
    for flow in document["flows"]:
        tally = seen.tallies[flow["id"]]
        flow |= tally.counters
        if transfers := seen.transfers.get(flow["id"]):
            flow |= completion(transfers.transfers)
        flow["goodput_mbps"] = seen.goodput_mbps(flow["id"])
        flow["delay_ms"] = _optional(simulated.flow_delays_ms[flow["id"]])
    for link in document["links"]:
        queue = simulated.links[link["from"], link["to"]]
        link |= queue_entry(queue) | {"randomly_lost": queue.counters["randomly_lost"]}
    for box in document["middleboxes"]:
        box |= queue_entry(simulated.middleboxes[box["switch"]])
    for entry, controller in zip(document["controllers"], verdict.controllers, strict=True):
        entry["response_ms"] = _optional(controller.response_ms)
    document["packets"]["dropped"] = verdict.dropped
    document["packets"]["randomly_lost"] = sum(e["randomly_lost"] for e in document["flows"])
    if seen.transfers:
        everything = [each for flow in seen.transfers.values() for each in flow.transfers]
        document["completion"] = completion_by_size(everything)
        document["transfers"] = transfer_rows({n: e.transfers for n, e in seen.transfers.items()})
    document |= {
        "simulation": asdict(settings),
        "packet_hops": simulated.packet_hops,
        "delay_ms": _optional(simulated.delay_ms),
        "percentiles": list(PERCENTILES),
        "timeline": timeline_of(simulated),
    }


def _optional(distribution: Distribution | None) -> Document | None:
    return asdict(distribution) if distribution else None


def queue_entry(queue: QueueHistory) -> Document:
    return {
        "dropped": queue.dropped,
        "offered_bytes": queue.offered_bytes,
        "queue_bytes": {"mean": rounded(queue.mean_bytes), "max": queue.most_bytes},
    }


def timeline_of(simulated: "Simulated") -> Document:
    """The whole network's drops, and the queues that dropped most or else grew longest."""
    queues = [({"from": a, "to": b}, queue) for (a, b), queue in simulated.links.items()]
    queues += [({"middlebox": name}, queue) for name, queue in simulated.middleboxes.items()]
    queues.sort(key=lambda each: (-each[1].dropped, -each[1].most_bytes))
    return {
        "step_s": simulated.simulation.duration_s / STEPS,
        "dropped": [each.dropped for each in simulated.steps],
        "queues": [
            name | {"max_bytes": list(queue.peak_bytes), "dropped": list(queue.drops)}
            for name, queue in queues[:_QUEUES_IN_A_TIMELINE]
            if queue.peak_bytes
        ],
    }


def _dynamics(verdict: "Verdict") -> Document:
    parts = {"handover": verdict.handover, "setup_time": verdict.seen.setup_time}
    document = {key: asdict(part) for key, part in parts.items() if part}
    if disruption := verdict.seen.disruption:
        document["failure"] = {
            "parts": [asdict(each) for each in disruption.recoveries],
            "packets_lost": verdict.packets.sent - verdict.packets.delivered,
            "last_loss_seconds": disruption.last_loss_seconds,
            "delivered_again_seconds": disruption.delivered_again_seconds,
            "planning_seconds": disruption.planning_seconds,
            "root": disruption.root,
        }
    return document

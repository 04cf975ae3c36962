"""Plans and results as JSON. docs/formats.md describes them."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan
from data_plane.simulator.history import STEPS, QueueHistory
from p4steer.inputs.scenario import Scenario
from traffic.packets.distribution import PERCENTILES, Distribution, rounded

if TYPE_CHECKING:
    from p4steer.checking.verdict import Verdict
    from p4steer.experiment.played import Simulated

FORMAT = 1
_QUEUES_IN_A_TIMELINE = 6
Document = dict[str, Any]


def plan_document(scenario: Scenario, plans: Sequence[SlotPlan]) -> Document:
    return {
        "format": FORMAT,
        "algorithm": scenario.algorithm,
        "options": asdict(scenario.options),
        "slots": [slot_document(plan, scenario.options.split_chains) for plan in plans],
    }


def slot_document(plan: SlotPlan, split_chains: bool = False) -> Document:
    return {
        "slot": plan.slot.number,
        "seconds": round(plan.seconds, 6),
        "metrics": asdict(plan.metrics),
        **_claims(plan),
        "flows": _decisions(plan, plan.decisions, split_chains),
    }


def result_document(
    scenario: Scenario, backend: str, slots: Sequence[tuple[SlotPlan, "Verdict"]]
) -> Document:
    document = plan_document(scenario, [plan for plan, _ in slots])
    for entry, (plan, verdict) in zip(document["slots"], slots, strict=True):
        entry["measured"] = _measured(verdict)
        if disruption := verdict.seen.disruption:
            again = _decisions(plan, disruption.decisions, scenario.options.split_chains)
            entry["measured"]["failure"]["flows"] = again
    return {"format": FORMAT, "backend": backend} | document


def as_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _claims(plan: SlotPlan) -> Document:
    bound = {"lower_bound": plan.lower_bound, "gap": plan.gap, "proven": plan.proven}
    bottlenecks = asdict(plan.bottlenecks) if plan.bottlenecks else {}
    return plan.figures | (bound if plan.lower_bound is not None else {}) | bottlenecks


def _decisions(plan: SlotPlan, decisions: Sequence[Decision], split_chains: bool) -> list[Document]:
    pairs = zip(plan.slot.flows, decisions, strict=True)
    return [_decision(decision, len(flow.chain), split_chains) for flow, decision in pairs]


def _decision(decision: Decision, functions: int, split_chains: bool) -> Document:
    if not decision.accepted:
        return {"id": decision.id, "accepted": False, "reason": decision.reason}
    hops = list(decision.hops_of_functions(functions))
    return {
        "id": decision.id,
        "accepted": True,
        "route": list(decision.route),
        "middlebox_hop": decision.middlebox_hop,
        **({"function_hops": hops} if split_chains or decision.function_hops else {}),
        "report_hop": decision.report_hop,
    }


def _measured(verdict: "Verdict") -> Document:
    seen = verdict.seen
    statistics = {
        each.flow.id: {"rate_mbps": each.rate_mbps, "ratio": each.ratio} for each in seen.statistics
    }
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
        "flows": [asdict(flow) | statistics.get(flow.id, {}) for flow in verdict.flows],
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
        flow["lost"], flow["dropped"] = tally.lost, tally.dropped
        flow["goodput_mbps"] = seen.goodput_mbps(flow["id"])
        flow["delay_ms"] = _optional(simulated.flow_delays_ms[flow["id"]])
    for link in document["links"]:
        link |= _queue(simulated.links[link["from"], link["to"]])
    for entry, controller in zip(document["controllers"], verdict.controllers, strict=True):
        entry["response_ms"] = _optional(controller.response_ms)
    document["packets"]["dropped"] = verdict.dropped
    document |= {
        "simulation": asdict(settings),
        "packet_hops": simulated.packet_hops,
        "delay_ms": _optional(simulated.delay_ms),
        "percentiles": list(PERCENTILES),
        "middleboxes": [
            asdict(each) | _queue(simulated.middleboxes[each.switch])
            for each in verdict.middleboxes
        ],
        "timeline": _timeline(simulated),
    }


def _optional(distribution: Distribution | None) -> Document | None:
    return asdict(distribution) if distribution else None


def _queue(queue: QueueHistory) -> Document:
    return {
        "dropped": queue.dropped,
        "queue_bytes": {"mean": rounded(queue.mean_bytes), "max": queue.most_bytes},
    }


def _timeline(simulated: "Simulated") -> Document:
    """The whole network's drops, and the queues that dropped most or else grew longest."""
    queues = [({"from": a, "to": b}, queue) for (a, b), queue in simulated.links.items()]
    queues += [({"middlebox": name}, queue) for name, queue in simulated.middleboxes.items()]
    queues.sort(key=lambda each: (-each[1].dropped, -each[1].most_bytes))
    return {
        "step_s": simulated.simulation.duration_s / STEPS,
        "dropped": [sum(queue.drops[step] for _, queue in queues) for step in range(STEPS)],
        "queues": [
            name | {"max_bytes": list(queue.peak_bytes), "dropped": list(queue.drops)}
            for name, queue in queues[:_QUEUES_IN_A_TIMELINE]
            if queue.most_bytes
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

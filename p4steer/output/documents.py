"""Plans and results as JSON. docs/formats.md describes them."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan
from p4steer.inputs.scenario import Scenario

if TYPE_CHECKING:
    from p4steer.checking.verdict import Verdict

FORMAT = 1
Document = dict[str, Any]


def plan_document(scenario: Scenario, plans: Sequence[SlotPlan]) -> Document:
    return {
        "format": FORMAT,
        "algorithm": scenario.algorithm,
        "options": asdict(scenario.options),
        "slots": [slot_document(plan) for plan in plans],
    }


def slot_document(plan: SlotPlan) -> Document:
    return {
        "slot": plan.slot.number,
        "seconds": round(plan.seconds, 6),
        "metrics": asdict(plan.metrics),
        **_claims(plan),
        "flows": [_decision(decision) for decision in plan.decisions],
    }


def result_document(
    scenario: Scenario, backend: str, slots: Sequence[tuple[SlotPlan, "Verdict"]]
) -> Document:
    document = plan_document(scenario, [plan for plan, _ in slots])
    for entry, (_, verdict) in zip(document["slots"], slots, strict=True):
        entry["measured"] = _measured(verdict)
    return {"format": FORMAT, "backend": backend} | document


def as_json(document: object) -> str:
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _claims(plan: SlotPlan) -> Document:
    bound = {"lower_bound": plan.lower_bound, "gap": plan.gap, "proven": plan.proven}
    return plan.figures | (bound if plan.lower_bound is not None else {})


def _decision(decision: Decision) -> Document:
    if not decision.accepted:
        return {"id": decision.id, "accepted": False, "reason": decision.reason}
    return {
        "id": decision.id,
        "accepted": True,
        "route": list(decision.route),
        "middlebox_hop": decision.middlebox_hop,
        "report_hop": decision.report_hop,
    }


def _measured(verdict: "Verdict") -> Document:
    seen = verdict.seen
    statistics = {
        each.flow.id: {"rate_mbps": each.rate_mbps, "ratio": each.ratio} for each in seen.statistics
    }
    return {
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
        "controllers": [asdict(controller) for controller in verdict.controllers],
        "flows": [asdict(flow) | statistics.get(flow.id, {}) for flow in verdict.flows],
        **_dynamics(verdict),
    }


def _dynamics(verdict: "Verdict") -> Document:
    parts = {"handover": verdict.handover, "setup_time": verdict.seen.setup_time}
    document = {key: asdict(part) for key, part in parts.items() if part}
    if disruption := verdict.seen.disruption:
        document["failure"] = {
            "parts": [asdict(each) for each in disruption.recoveries],
            "packets_lost": verdict.packets.sent - verdict.packets.delivered,
            "last_loss_seconds": disruption.last_loss_seconds,
            "root": disruption.root,
            "flows": [_decision(decision) for decision in disruption.decisions],
        }
    return document

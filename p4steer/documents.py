"""Plans and results as JSON. docs/formats.md describes them."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from control_plane.planning.plan import Decision
from control_plane.planning.planner import SlotPlan
from p4steer.scenario import Scenario

if TYPE_CHECKING:
    from p4steer.verdict import Verdict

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
    return {
        "passed": verdict.passed,
        "mismatches": list(verdict.mismatches),
        "bytes_per_mbps": verdict.bytes_per_mbps,
        "seconds": round(verdict.seconds, 3),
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
        "flows": [asdict(flow) for flow in verdict.flows],
    }

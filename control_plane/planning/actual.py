"""What a plan comes to at the rates that its flows really send, and what it could have."""

from collections.abc import Sequence
from dataclasses import replace

from control_plane.planning.model.metrics import peak_of
from control_plane.planning.model.outcomes import Rates
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import SlotPlan
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow, Slot


def with_actual_peaks(
    topology: Topology, plan: SlotPlan, actual: Slot | None, options: Options, bound: bool = True
) -> SlotPlan:
    """The plan with its peak at the `actual` flows' rates, and with the `bound` for any plan's."""
    if actual is None:
        return plan
    rates = {each.id: each.rate_mbps for each in actual.flows}
    case = topology, plan.slot.flows, plan.decisions, rates
    least = {"least_actual_peak": least_actual_peak(*case, options)} if bound else {}
    metrics = replace(plan.metrics, actual_peak=actual_peak(*case))
    return replace(plan, metrics=metrics, figures=plan.figures | least)


def actual_peak(
    topology: Topology, flows: Sequence[Macroflow], decisions: Sequence[Decision], rates: Rates
) -> float:
    """The utilisation of the fullest link or middlebox at these `rates`. It may be over 1."""
    return peak_of(topology, _at(flows, rates), decisions)


def least_actual_peak(
    topology: Topology,
    flows: Sequence[Macroflow],
    decisions: Sequence[Decision],
    rates: Rates,
    options: Options | None = None,
) -> float:
    """No plan for the flows that the `decisions` accept has a lower peak at these `rates`."""
    from control_plane.planning.joint.relaxation.peak import relax_peak  # Slow to import.

    accepted = {decision.id for decision in decisions if decision.accepted}
    sending = [flow for flow in _at(flows, rates) if flow.id in accepted and flow.rate_mbps]
    return relax_peak(topology, sending, options).least_peak


def _at(flows: Sequence[Macroflow], rates: Rates) -> list[Macroflow]:
    return [replace(flow, rate_mbps=rates.get(flow.id, flow.rate_mbps)) for flow in flows]

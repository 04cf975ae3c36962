"""The figures of merit of a valid plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.validator import PlannedLoads, loads_of
from topologies.model import Topology
from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class Metrics:
    """docs/planning.md defines each. A figure that a plan does not have is None.

    `objective` is the one that the options name: the paper's (13), or else the `peak`.
    """

    accepted: int
    eta1: float
    eta2: float
    objective: float
    flows: int
    accepted_requests: int
    redirected: int
    accept_ratio: float | None
    fairness: float | None
    mean_hops: float | None
    rule_utilisation: float
    middlebox_utilisation: float
    response_time_s: float | None
    peak: float = 0.0
    moved: float | None = None
    actual_peak: float | None = None

    @property
    def rank(self) -> tuple[int, int, float, float]:
        """Of two plans for one slot, the better has the lower rank."""
        return (
            -self.accepted,
            -self.accepted_requests,
            round(self.objective, 9),
            self.mean_hops or 0,
        )


def paper_objective(eta1: float, eta2: float, options: Options) -> float:
    return options.omega * eta1 + (1 - options.omega) * eta2


def metrics_of(
    topology: Topology, decisions: Sequence[Decision], loads: PlannedLoads, options: Options
) -> Metrics:
    """η1 is (7), η2 is (12) and the objective is (13)."""
    served = [decision for decision in decisions if decision.accepted]
    theta = [loads.requests.get(controller.id, 0) for controller in topology.controllers]
    total = sum(theta)
    eta1 = len(theta) * (max(theta) - min(theta)) / total if total else 0.0
    eta2 = max(
        (load / topology.capacity_mbps[ends] for ends, load in loads.link_mbps.items()), default=0.0
    )
    middlebox_utilisation = max(
        (
            loads.middlebox_mbps.get(switch.id, 0) / switch.middlebox.capacity_mbps
            for switch in topology.switches
            if switch.middlebox
        ),
        default=0.0,
    )
    peak = max(eta2, middlebox_utilisation)
    return Metrics(
        accepted=len(served),
        eta1=eta1,
        eta2=eta2,
        objective=peak if options.lowers_peak else paper_objective(eta1, eta2, options),
        flows=len(decisions),
        accepted_requests=round(total),
        redirected=sum(decision.is_redirected for decision in served),
        accept_ratio=len(served) / len(decisions) if decisions else None,
        fairness=total**2 / (len(theta) * sum(load**2 for load in theta)) if total else None,
        mean_hops=fmean(map(_mean_hops, served)) if served else None,
        rule_utilisation=max(
            (load / topology.switch[name].rules for name, load in loads.rules.items()), default=0.0
        ),
        middlebox_utilisation=middlebox_utilisation,
        response_time_s=_response_time_s(theta, [each.capacity for each in topology.controllers]),
        peak=peak,
    )


def peak_of(topology: Topology, flows: Sequence[Macroflow], plan: Sequence[Decision]) -> float:
    """The utilisation of the fullest link or middlebox. It may be over 1."""
    return metrics_of(topology, plan, loads_of(topology, flows, plan), Options()).peak


def _mean_hops(decision: Decision) -> float:
    if not decision.routes:
        return len(decision.route) - 1
    return sum(route.share * (len(route.route) - 1) for route in decision.routes)


def _response_time_s(theta: list[float], alpha: list[float]) -> float | None:
    """The request-weighted mean of 1 / (α − θ); a full controller has no finite one."""
    busy = [(load, capacity) for load, capacity in zip(theta, alpha, strict=True) if load]
    if not busy or any(load >= capacity for load, capacity in busy):
        return None
    return sum(load / (capacity - load) for load, capacity in busy) / sum(theta)

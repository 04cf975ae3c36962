"""The figures of merit of a valid plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.model.validator import PlannedLoads
from topologies.model import Topology


@dataclass(frozen=True)
class Metrics:
    """docs/planning.md defines each. A figure that a plan does not have is None."""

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

    @property
    def rank(self) -> tuple[int, int, float, float]:
        """Of two plans for one slot, the better has the lower rank."""
        return (
            -self.accepted,
            -self.accepted_requests,
            round(self.objective, 9),
            self.mean_hops or 0,
        )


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
    return Metrics(
        accepted=len(served),
        eta1=eta1,
        eta2=eta2,
        objective=options.omega * eta1 + (1 - options.omega) * eta2,
        flows=len(decisions),
        accepted_requests=total,
        redirected=sum(decision.report_hop != 0 for decision in served),
        accept_ratio=len(served) / len(decisions) if decisions else None,
        fairness=total**2 / (len(theta) * sum(load**2 for load in theta)) if total else None,
        mean_hops=fmean(len(decision.route) - 1 for decision in served) if served else None,
        rule_utilisation=max(
            (load / topology.switch[name].rules for name, load in loads.rules.items()), default=0.0
        ),
        middlebox_utilisation=max(
            (
                loads.middlebox_mbps.get(switch.id, 0) / switch.middlebox.capacity_mbps
                for switch in topology.switches
                if switch.middlebox
            ),
            default=0.0,
        ),
        response_time_s=_response_time_s(theta, [each.capacity for each in topology.controllers]),
    )


def _response_time_s(theta: list[int], alpha: list[float]) -> float | None:
    """The request-weighted mean of 1 / (α − θ); a full controller has no finite one."""
    busy = [(load, capacity) for load, capacity in zip(theta, alpha, strict=True) if load]
    if not busy or any(load >= capacity for load, capacity in busy):
        return None
    return sum(load / (capacity - load) for load, capacity in busy) / sum(theta)

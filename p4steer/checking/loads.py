"""Holding links and controllers to what the plan and the packets that were sent call for."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isclose

from control_plane.planning.model.feedback import predict
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from p4steer.checking.evidence import Evidence
from p4steer.experiment.measurement import Measurement
from topologies.model import Switch, Topology
from traffic.flows.chain import ratios_along
from traffic.packets.distribution import Distribution

LINK_TOLERANCE, OFFER_TOLERANCE = 0.02, 0.005


@dataclass(frozen=True)
class LinkLoad:
    ends: tuple[str, str]
    planned_mbps: float
    measured_mbps: float
    measured_bytes: int

    @property
    def error(self) -> float:
        """The difference as a share of the plan; traffic on a link planned idle is infinite."""
        if not self.planned_mbps:
            return float("inf")
        return abs(self.measured_mbps / self.planned_mbps - 1)


@dataclass(frozen=True)
class ControllerLoad:
    id: str
    planned_requests: int
    requests: int
    packet_ins: int
    refused: int
    response_ms: Distribution | None = None


def load_problems(
    controllers: Sequence[ControllerLoad],
    excused: Counter[str],
    links: Sequence[LinkLoad],
    expected: Mapping[tuple[str, str], tuple[float, float]],
) -> Iterator[str]:
    for each in controllers:
        if not 0 <= each.planned_requests - each.requests <= excused[each.id]:
            got, planned = each.requests, each.planned_requests
            yield f"controller {each.id} got {got} requests; planned {planned}"
        if each.refused:
            yield f"controller {each.id} could not keep up, and refused {each.refused} packet-ins"
    for link in links:
        least, due_mbps = expected.get(link.ends, (0.0, 0.0))
        if (
            not (1 - LINK_TOLERANCE) * least
            <= link.measured_mbps
            <= (1 + LINK_TOLERANCE) * due_mbps
        ):
            yield (
                f"link {link.ends[0]} to {link.ends[1]} carried {link.measured_mbps:.4g} Mbit/s; "
                f"planned {link.planned_mbps:.4g}"
                + (
                    ""
                    if isclose(due_mbps, link.planned_mbps, rel_tol=OFFER_TOLERANCE)
                    else f", and {due_mbps:.4g} was due"
                )
            )


def requests_due(
    switches: Mapping[str, Switch],
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
) -> tuple[Counter[str], Counter[str]]:
    """Each controller's requests for the microflows that were sent, and how many may be missing.

    A microflow makes none if all its frames are dropped or filtered before the report switch.
    """
    requests, excused = Counter[str](), Counter[str]()
    for each in filter(lambda each: each.decision.accepted, flows):
        controller, opened = switches[each.report_switch].controller, each.flow.requests
        if seen.capture:
            opened = seen.capture.microflows[each.flow.id]
        elif seen.simulated:
            opened = seen.simulated.simulation.microflows(each.flow)
        requests[controller] += opened
        excused[controller] += min(opened, evidence.dropped_before(each, each.decision.report_hop))
    return requests, excused


def link_mbps_due(
    topology: Topology,
    plan: SlotPlan,
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
    learning: bool,
) -> dict[tuple[str, str], tuple[float, float]]:
    """The least and the most that each link should have carried.

    That is the plan's load at the rates that were sent, less what full queues dropped on the way.
    Where only the packets can tell a flow's size after a function, its middlebox's counter says it.
    """
    loads: dict[tuple[str, str], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    believed = predict(plan.slot.flows, seen.statistics if learning else ())
    leaving = {each.flow.id: each.bytes_leaving for each in seen.statistics}
    for each, flow, decision in zip(flows, believed, plan.decisions, strict=True):
        tally, is_real = seen.tallies[flow.id], evidence.has_real_sizes(each)
        is_as_sent = is_real or (seen.simulated and not learning)
        before = seen.offered_mbps(flow.id) if is_as_sent else flow.rate_mbps
        rates = [before * ratio for ratio in ratios_along(topology, flow)]
        if is_real and decision.accepted:
            rates[1:] = (count / seen.bytes_per_mbps for count in leaving[flow.id])
        for hop, ends in enumerate(pairwise(decision.route)):
            least = most = rates[decision.functions_done(len(flow.chain), hop)]
            if not is_real:
                least = most = most * (1 - evidence.dropped_before(each, hop + 1) / tally.sent)
            elif tally.dropped:  # They may have had any size.
                least = 0.0
            loads[ends] = loads[ends][0] + least, loads[ends][1] + most
    return loads

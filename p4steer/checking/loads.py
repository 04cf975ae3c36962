"""Holding links and controllers to what the plan and the packets that were sent call for."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise
from math import isclose
from operator import and_, or_

from control_plane.planning.model.feedback import predict
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook
from data_plane.simulator.limits import LONGEST_FRAME
from p4steer.checking.evidence import TOLERANCE, Evidence
from p4steer.checking.route_results import RouteResult
from p4steer.checking.transfers import with_replies
from p4steer.experiment.measurement import Measurement
from p4steer_base.phrases import counted, figure, percent
from topologies.model import Switch, Topology
from traffic.flows.chain import ratios_along
from traffic.packets.distribution import Distribution

_OFFER_TOLERANCE = 0.005
# A route whose part of its flow's bytes is this far from its share is worth a note.
_MISSED_SHARE = 0.05
_GUESSES = {"rate_mbps": "{} Mbit/s", "ratio": "ratio {}"}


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
    repeated: int,
) -> Iterator[str]:
    """Up to so many requests may be `repeated` ones."""
    for each in controllers:
        if not -repeated <= each.planned_requests - each.requests <= excused[each.id]:
            got, planned = each.requests, each.planned_requests
            yield f"controller {each.id} got {counted(got, 'request')}; planned {planned:,}"
        if each.refused:
            yield f"controller {each.id} could not keep up, and refused {each.refused} packet-ins"
    for link in links:
        least, due_mbps = expected.get(link.ends, (0.0, 0.0))
        if not (1 - TOLERANCE) * least <= link.measured_mbps <= (1 + TOLERANCE) * due_mbps:
            yield (
                f"link {link.ends[0]} to {link.ends[1]} carried "
                f"{figure(link.measured_mbps, 4)} Mbit/s; planned {figure(link.planned_mbps, 4)}"
                + (
                    ""
                    if isclose(due_mbps, link.planned_mbps, rel_tol=_OFFER_TOLERANCE)
                    else f", and {figure(due_mbps, 4)} was due"
                )
            )


def requests_due(
    switches: Mapping[str, Switch],
    flows: Sequence[LabelledFlow],
    seen: Measurement,
    evidence: Evidence,
) -> tuple[Counter[str], Counter[str]]:
    """Each controller's requests for the microflows that were sent, and how many may be missing.

    A microflow makes none if all its frames are dropped or filtered before the report switch, or
    if it was admitted before the slot.
    """
    requests, excused = Counter[str](), Counter[str]()
    for branch in (branch for each in flows for branch in evidence.branches[each.flow.id]):
        way, opened = branch.flow, branch.traffic.microflows
        controller = switches[way.report_switch].controller
        requests[controller] += opened
        missing = evidence.dropped_before(branch, way.decision.report_hop)
        excused[controller] += min(opened, missing + seen.admitted_before[way.label])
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
    A shared flow's route gets the bytes whose hash selects it, whatever its share.

    Where only the packets can tell a flow's size after a function, its middlebox's counter says it.
    """
    loads: dict[tuple[str, str], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    scale = seen.whole_bytes_per_mbps
    departs = seen.surges or [e[0].flow for e in seen.periods.values()] != list(flows)
    believed = predict(plan.slot.flows, seen.statistics if learning else ())
    for each, flow in zip(flows, believed, strict=True):
        tally = seen.whole[flow.id]
        is_real = evidence.has_real_sizes(each) or flow.id in seen.transfers
        is_as_sent = is_real or seen.simulated or departs
        whole = tally.sent_bytes / scale if is_as_sent else flow.rate_mbps
        for branch in (b for b in evidence.branches[flow.id] if b.traffic.packets):
            decision, sent = branch.flow.decision, branch.traffic
            before = whole * (sent.bytes / tally.sent_bytes)
            rates = [before * ratio for ratio in ratios_along(topology, flow)]
            if is_real:
                sizes = evidence.function_bytes(branch.flow)
                rates[1:] = (left / scale for _, left in sizes)
            for hop, ends in enumerate(pairwise(decision.route)):
                least = most = rates[decision.functions_done(len(flow.chain), hop)]
                if not is_real:
                    dropped = evidence.dropped_before(branch, hop + 1)
                    least = most = most * (1 - dropped / sent.packets)
                else:  # Those that were dropped may have had any size.
                    least = max(0.0, most - tally.dropped * LONGEST_FRAME / scale)
                loads[ends] = loads[ends][0] + least, loads[ends][1] + most
    return loads


def unconserved_links(
    book: Rulebook, flows: Sequence[LabelledFlow], seen: Measurement
) -> Iterator[str]:
    """For a slot whose plan may change: each link's packets are held to the trails at the hosts.

    It has carried those that came by a way through it, and none that came by another way. The
    upper limit needs a slot to itself, and one with no replies, whose way changes hop by hop.
    """
    least, most = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for name, periods in seen.periods.items():
        tally, ways = seen.whole[name], defaultdict(list)
        for each in (period.flow for period in periods):
            for way in each.routes:
                ways[book.trail_of(way, each.flow.chain)].append(Counter(pairwise(way.route)))
        unknown = tally.sent - sum(tally.trails[trail] for trail in ways)
        for trail, alike in ways.items():  # Two ways may have the same trail.
            least.update({n: e * tally.trails[trail] for n, e in reduce(and_, alike).items()})
            most.update({n: e * tally.trails[trail] for n, e in reduce(or_, alike).items()})
        anywhere = reduce(or_, chain(*ways.values()), Counter[tuple[str, str]]())
        most.update({ends: times * unknown for ends, times in anywhere.items()})
    has_limit = not (seen.is_overlapped or with_replies(flows, seen))
    for ends, count in seen.link_packets.items():
        start = f"link {ends[0]} to {ends[1]} carried {counted(count, 'packet')}"
        if count < least[ends]:
            yield f"{start}, but {least[ends]:,} reached their hosts by it"
        elif has_limit and count > most[ends]:
            yield f"{start}, but only {most[ends]:,} can have taken it"


def missed_shares(routes: Sequence[RouteResult]) -> Iterator[str]:
    """One sentence, if any shared flow's bytes were divided far from its shares."""

    def miss(route: RouteResult) -> float:
        return 0.0 if route.measured_share is None else abs(route.measured_share - route.share)

    if missed := {each.flow for each in routes if miss(each) > _MISSED_SHARE}:
        worst = max(routes, key=miss)
        alike = (e for e in routes if (e.flow, e.from_s) == (worst.flow, worst.from_s))
        microflows = sum(each.microflows for each in alike)
        yield (
            f"{counted(len(missed), 'shared flow')} missed a share, since a microflow takes one "
            f"route: {worst.flow} has {counted(microflows, 'microflow')}, and its route "
            f"{worst.number} got {percent(worst.measured_share or 0)} of its bytes in place of "
            f"{percent(worst.share)}"
        )


def surprises(plan: SlotPlan, seen: Measurement, flows: Collection[str]) -> Iterator[str]:
    """Those of these flows whose rate or ratio was not what the plan took it to be."""
    for planned, measured in zip(
        plan.slot.flows, predict(plan.slot.flows, seen.statistics), strict=True
    ):
        for name, words in _GUESSES.items() if planned.id in flows else ():
            old, new = getattr(planned, name), getattr(measured, name)
            if abs(new / old - 1) > TOLERANCE:
                was, now = (words.format(figure(each, 4)) for each in (old, new))
                yield f"flow {planned.id} was planned at {was}, measured at {now}"

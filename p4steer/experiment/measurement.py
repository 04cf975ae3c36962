"""Sending a slot's packets, and collecting what the switches, controllers and hosts saw."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

from control_plane.controllers import messages
from control_plane.controllers.messages import Requests
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Reading, Rule, counted_between
from control_plane.rules.rulebook import TABLES, Rulebook, is_standing
from p4steer.experiment.connections import Move
from p4steer.experiment.observations import Observations, Progress
from p4steer.experiment.recovery import (
    Disruption,
    SlotEnd,
    await_recovery,
    disruption_of,
    try_again,
)
from p4steer.experiment.routes import Period, periods_of
from p4steer.experiment.testbed import AnyTestbed, OutageSpan
from p4steer.experiment.timeline import NewPlan, Timeline
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.surges import Surge
from topologies.outage import ids_of
from traffic.simulation import BYTES_A_MEGABIT

_COUNTED_TABLES = ("port", "classify", "keep", "share", "redirect", "direct", "chain", "undo")
Counted = Mapping[tuple[object, ...], Reading]


@dataclass(frozen=True, kw_only=True)
class Measurement(Observations):
    """One slot's observations. Nothing in it comes from the plan but the scale of the traffic.

    `rules` are all that the switches held at its `end`, and `readings` the flows' own with
    counters. The links' counts include any warm-up, as `all_requests` do and `requests` do not.
    """

    link_bytes: dict[tuple[str, str], int]
    link_packets: dict[tuple[str, str], int]
    """Only of the links whose receiving switch has kept its counters."""
    requests: dict[str, Requests]
    all_requests: dict[str, Requests]
    rules: tuple[Rule, ...]
    readings: tuple[Reading, ...]
    admitted: int
    admitted_before: Counter[object]
    """By label, the microflows that needed no request because they had come before the slot."""
    statistics: tuple[FlowStatistics, ...]
    end: SlotEnd
    disruption: Disruption | None
    periods: dict[str, list[Period]]
    new_plans: tuple[NewPlan, ...]
    surges: Sequence[Surge]
    rule_writes: int | None
    """Since the slot's first plan was installed, if the root was to plan again."""
    is_disturbed: bool
    """Whether a part failed or was repaired while some of its packets were under way."""
    is_overlapped: bool
    """Whether other traffic ran into it, as it does when traffic never pauses."""
    failed_middleboxes: dict[tuple[str, str], str]
    """By switch and function, why it failed."""
    moves: tuple[Move, ...] = ()
    began_at: float = 0.0
    """By the event loop's clock, and before any change of plan that led into it."""
    outages: tuple[OutageSpan, ...] = ()
    notices: tuple[str, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether the flows' own rules have counted all of its packets, and no others."""
        has_one_plan = all(
            len(each) == 1 and each[0].flow.follows_hash for each in self.periods.values()
        )
        return has_one_plan and not (self.is_disturbed or self.is_overlapped)


async def measure(
    testbed: AnyTestbed,
    workload: Workload,
    flows: Sequence[LabelledFlow],
    seed: int = 0,
    progress: Progress = lambda sent, total: None,
) -> Measurement:
    """Send the workload as the installed flows, with no events."""
    async with Meter(testbed, workload, flows, Timeline(testbed)) as meter:
        await meter.send(seed, progress)
        await meter.read()
        return await meter.result()


class Meter:
    """Measures one slot, in three steps: `send`, `read` and `result`.

    If traffic follows with no pause, `send` returns as the slot's time ends. The next slot can then
    begin after `read`, while `result` waits for this one's last transfers.
    """

    def __init__(
        self,
        testbed: AnyTestbed,
        workload: Workload,
        flows: Sequence[LabelledFlow],
        timeline: Timeline,
    ) -> None:
        self._testbed, self._workload, self.flows = testbed, workload, flows
        self._timeline, timeline.on_start = timeline, self._on_start
        self._is_overlapped = timeline.follows or timeline.is_followed
        self._was_broken, self._events_before = frozenset(testbed.broken), len(testbed.events)
        self._early: Mapping[str, Requests] = {}
        self._writes: int | None = None
        self._tasks: list[asyncio.Task[Any]] = []

    async def __aenter__(self) -> Self:
        if self._timeline.plan_may_change:
            self._tasks.append(asyncio.create_task(self._timeline.follow()))
        return self

    async def __aexit__(self, *_: object) -> None:
        for each in self._tasks:
            each.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def send(self, seed: int, progress: Progress) -> None:
        testbed, workload, timeline = self._testbed, self._workload, self._timeline
        await testbed.ask(messages.RESET_COUNTS, None)
        if timeline.script.replan_every_s:
            self._writes = -(await testbed.condition()).writes
        tables = (*_COUNTED_TABLES, "admit") if workload.repeats_microflows else _COUNTED_TABLES
        self._first = self._at_start = (await testbed.read(*tables)).readings
        testbed.middleboxes.filtered.clear()
        testbed.connections.begin(self.flows, timeline.has_changes)
        self._playing = asyncio.create_task(
            workload.play(testbed, self.flows, seed, progress, timeline)
        )
        either = [self._playing, asyncio.create_task(timeline.has_ended.wait())]
        self._tasks += either
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if self._playing.done():
            self._playing.result()

    async def read(self) -> None:
        """Wait for the root to recover, and read the switches. This sets `end` and `statistics`."""
        testbed, timeline, loop = self._testbed, self._timeline, asyncio.get_running_loop()
        may_change = timeline.events or timeline.script.replan_every_s
        if may_change:
            await await_recovery(testbed, timeline)
        condition = await timeline.catch_up() if timeline.has_changes else None
        self._count_filtered()
        if condition and self._writes is not None:
            self._writes = max(0, self._writes + condition.writes)
        is_draining = any(each.kept for each in self.flows)
        state = await testbed.state() if may_change or is_draining else None
        self._report = await testbed.read(*TABLES)
        self._counted = _counted(self._at_start, self._report.readings)
        self.statistics = () if timeline.events else tuple(self._statistics())
        broken = frozenset(testbed.broken)
        self.end = SlotEnd(self.flows, testbed.outage, broken, loop.time(), testbed.root or "root")
        if state and condition:
            served, undelivered = [e for e in state.plan if e.decision.accepted], tuple[str, ...]()
            if timeline.events and not timeline.is_followed:  # Or the handover is the trial.
                undelivered = await try_again(testbed, self._workload, served, timeline)
            last = await timeline.catch_up()
            is_steady = condition.is_settled and last.version == condition.version
            self.end = SlotEnd(
                *(state.plan, state.outage, broken, loop.time(), testbed.root or "root"),
                *(is_steady, undelivered, last.planning_seconds, last.problem),
            )
        self._own_plans, self._notices = len(timeline.plans), tuple(timeline.notices)
        self._learn_routes()

    async def result(self) -> Measurement:
        testbed, timeline, report = self._testbed, self._timeline, self._report
        seen, ports = await self._playing, report.readings
        if timeline.is_followed:
            await timeline.catch_up()
            ports = (await testbed.read("port")).readings
        events, links = testbed.events[self._events_before :], self._links(ports)
        restarted = ids_of(self._was_broken | {each.part for each in events}, "switch")
        happened, until = timeline.happened, self.end.at if timeline.is_followed else math.inf
        self._learn_routes()
        return Measurement(
            **vars(seen),
            link_bytes={ends: each.bytes if each else 0 for ends, each in links.items()},
            link_packets={n: e.packets for n, e in links.items() if e and n[1] not in restarted},
            requests=report.requests,
            all_requests={n: _sum(e, self._early.get(n)) for n, e in report.requests.items()},
            rules=tuple(each.rule for each in report.readings),
            readings=tuple(each for each in self._counted.values() if not is_standing(each.rule)),
            admitted=report.admitted,
            admitted_before=Counter(
                each.rule.match["label"] for each in self._first if each.rule.table == "admit"
            ),
            statistics=self.statistics,
            end=self.end,
            disruption=disruption_of(happened, self.end, seen.gaps) if happened else None,
            periods=periods_of(self.flows, timeline.plans),
            new_plans=tuple(timeline.plans[: self._own_plans]),
            surges=timeline.script.surges,
            rule_writes=self._writes,
            is_disturbed=bool(events),
            is_overlapped=self._is_overlapped,
            failed_middleboxes=dict(testbed.middleboxes.failures),
            moves=testbed.moves(timeline.since, until),
            began_at=timeline.since,
            outages=tuple(testbed.outages),
            notices=self._notices,
        )

    def _learn_routes(self) -> None:
        for each in self._timeline.plans:
            self._testbed.connections.learn(each.change.flows, each.change.at)

    async def _on_start(self) -> None:
        """Set aside what was counted before the slot's first second."""
        if self._workload.warm_up_s or self._timeline.follows:
            self._early = (await self._testbed.read()).requests
            await self._testbed.ask(messages.RESET_COUNTS, None)
        if self._is_overlapped:
            self._at_start = (await self._testbed.read(*_COUNTED_TABLES)).readings

    def _count_filtered(self) -> None:
        if self._playing.done():
            periods = periods_of(self.flows, self._timeline.plans).values()
            flows = (each.flow for some in periods for each in some)
            self._testbed.count_filtered(flows, self._playing.result().whole)

    def _links(self, readings: Sequence[Reading]) -> dict[tuple[str, str], Reading | None]:
        """A link is counted by the switch that receives from it, so a dead one reports nothing."""
        ports = _counted(self._first, [each for each in readings if each.rule.table == "port"])
        received = {(each.rule.switch, each.rule.match["port"]): each for each in ports.values()}
        port = self._testbed.wiring.port
        return {(a, b): received.get((b, port[b, a])) for a, b in port}

    def _statistics(self) -> Iterator[FlowStatistics]:
        """Of the flows that kept their rules, and so their counters."""
        book, counted = self._testbed.rulebook, self._counted
        periods = periods_of(self.flows, self._timeline.plans)
        for each in (e for e in self.flows if e.decision.accepted and not periods[e.flow.id][1:]):
            by_route = (function_bytes(book, branch, counted) for branch in each.branches)
            sizes = [
                (sum(entered for entered, _ in alike), sum(left for _, left in alike))
                for alike in zip(*by_route, strict=True)
            ] or [(0, 0)]
            between = tuple((left, entered) for (_, left), (entered, _) in pairwise(sizes))
            rate_mbps = self._slot_mbps(_bytes_of(book.classifying(each), counted), each.flow.id)
            yield FlowStatistics(each.flow, rate_mbps, sizes[0][0], sizes[-1][1], between)

    def _slot_mbps(self, counted_bytes: int, flow: str) -> float:
        """A counter may also have the warm-up's bytes, which may have come at another rate."""
        if self._is_overlapped:
            return counted_bytes / (BYTES_A_MEGABIT * self._workload.slot_s)
        seen = self._playing.result()
        share = seen.tallies[flow].sent_bytes / max(1, seen.whole[flow].sent_bytes)
        return counted_bytes * share / seen.bytes_per_mbps


def _counted(before: Sequence[Reading], after: Sequence[Reading]) -> Counted:
    since = counted_between(before, (each for each in after if each.rule.table in _COUNTED_TABLES))
    return {each.rule.key: each for each in since}


def _sum(late: Requests, early: Requests | None) -> Requests:
    if not early:
        return late
    return Requests(
        late.microflows + early.microflows,
        late.packet_ins + early.packet_ins,
        late.refused + early.refused,
    )


def function_bytes(book: Rulebook, branch: LabelledFlow, counted: Counted) -> list[tuple[int, int]]:
    """What entered and left each function on one route. The next rule counts what a rule left."""
    return [
        (_bytes_of(rule, counted), _bytes_of(following, counted))
        for rule, following in pairwise(book.chain_rules(branch))
        if rule.action != "finish"
    ]


def _bytes_of(rule: Rule, counted: Counted) -> int:
    return counted[rule.key].bytes if rule.key in counted else 0

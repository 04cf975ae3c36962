"""A run from start to end: a workload on a network, with timed events, gives results."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import cast

from control_plane.controllers.messages import Installed
from control_plane.planning.actual import with_actual_peaks
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.planning.model.moves import PreviousSlot
from control_plane.planning.planner import SlotPlan, plan_slot
from control_plane.rules.labelling import LabelledFlow
from p4src.compiler import compiled_program
from p4steer.checking.verdict import Verdict, judge
from p4steer.experiment.choices import choose_network, choose_workload
from p4steer.experiment.handover import Handover, going_on, hand_over
from p4steer.experiment.measurement import Meter
from p4steer.experiment.observations import Bridge
from p4steer.experiment.preflight import checked_wiring
from p4steer.experiment.recovery import Disruption
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Script, Timeline
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.failures import TimedEvent, parse_failures
from p4steer.inputs.forecasts import Outlook, actual_slots
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics, Setup
from p4steer.inputs.surges import Surge, parse_surges, surged
from p4steer.inputs.transports import with_transports
from p4steer.results.counts import verdict_rows
from p4steer.results.tables import slot_result
from p4steer.views.progress import Observer
from p4steer.views.recorder import Recorder
from p4steer.views.results import Results
from p4steer_base.errors import InputError
from p4steer_base.phrases import counted
from topologies.outage import Outage, degraded, ids_of
from traffic.flows.macroflow import Identity, Slot
from traffic.flows.workloads import evolving
from traffic.simulation import Simulation


@dataclass(frozen=True)
class RunResult:
    """Each slot's plan and verdict, and the same as `results`, which has the tables."""

    backend: str
    slots: tuple[tuple[SlotPlan, Verdict], ...]
    results: Results

    @property
    def passed(self) -> bool:
        return all(verdict.passed for _, verdict in self.slots)


async def run_scenario(
    scenario: Scenario,
    backend: str = "auto",
    *,
    out: str | Path | None = None,
    pcap: bool = False,
    observer: Observer | None = None,
    dynamics: Dynamics | None = None,
    simulation: Simulation | None = None,
    traffic: str | Path | None = None,
    allow_programs: bool = False,
) -> RunResult:
    """Plan each slot, send its packets and compare. With `out`, save the results there.

    The result has each slot's plan and verdict as `slots`, and the tables as `results`.
    `traffic` is a capture file, which each slot then sends in place of made-up frames.
    """
    setup = Setup(backend, traffic or None, allow_programs, pcap, out or None)  # type: ignore[arg-type]
    observer, dynamics, program = observer or Observer(), dynamics or Dynamics(), compiled_program()
    if dynamics.continuous and scenario.is_drawn:
        scenario = replace(scenario, slots=evolving(scenario.slots, scenario.options.seed))

    simulation = simulation or Simulation()
    if not setup.traffic:
        scenario = with_transports(scenario, simulation)

    network = choose_network(scenario, setup, dynamics)
    surges = parse_surges(dynamics.surges, scenario.slots, simulation.duration_s)
    as_sent = _as_sent(scenario, surges)
    if setup.traffic and (surges or as_sent.slots != scenario.slots):
        raise InputError(
            "a capture has rates of its own, so --traffic goes with no --surge, --forecast-error "
            "or actual_mbps"
        )
    workload = choose_workload(as_sent, network, setup, simulation)
    plans_at_once = 1 + dynamics.holds_two_plans
    wiring = checked_wiring(as_sent, program, network, workload, plans_at_once, setup.captures)
    numbers = [slot.number for slot in scenario.slots]
    events = parse_failures(
        dynamics.failures,
        wiring.topology,
        numbers,
        dynamics.flat,
        dynamics.repairs,
        workload.slot_s,
    )
    settings = workload.controller_settings(
        network.controller_settings(wiring.topology, dynamics, scenario.options.seed)
    )
    results, links = Results.of(scenario, network.backend.name), scenario.topology.capacity_mbps
    recorder = Recorder(results, setup.out, scenario, workload.files, links)

    async def play() -> RunResult:
        async with network.open(wiring, program, settings, bool(setup.captures)) as testbed:
            run = Run(scenario, setup, dynamics, testbed, workload, observer, recorder)
            with recorder.saving():
                await run.play_all(events, surges, dynamics.continuous and not network.must_pause)
            observer.working("stopping")
        return RunResult(network.backend.name, tuple(run.judged), results)

    with recorder.holding_folder():
        observer.started(network.backend)
        observer.working(f"starting {counted(len(wiring.number), 'switch')} and the controllers")
        return await network.on_its_clock(play())


def _as_sent(scenario: Scenario, surges: Sequence[Surge]) -> Scenario:
    """With each slot's flows as they really send when it begins."""
    slots = tuple(
        Slot(each.number, surged(each.flows, (e for e in surges if e.slot < each.number)))
        for each in actual_slots(scenario.slots, scenario.forecasting, scenario.options.seed)
    )
    return scenario if slots == scenario.slots else replace(scenario, slots=slots)


class Run:
    """Plays slots on an open testbed, and keeps what each leaves for the next."""

    def __init__(
        self,
        scenario: Scenario,
        setup: Setup,
        dynamics: Dynamics,
        testbed: AnyTestbed,
        workload: Workload,
        observer: Observer,
        recorder: Recorder,
    ) -> None:
        self._scenario, self._dynamics, self._workload = scenario, dynamics, workload
        self._testbed, self._observer, self._recorder = testbed, observer, recorder
        self._has_captures = bool(setup.captures)
        self.judged: list[tuple[SlotPlan, Verdict]] = []
        self._previous: PreviousSlot | None = None
        self._statistics: dict[Identity, FlowStatistics] = {}
        self._bridge: Bridge | None = None

    async def play_all(
        self, events: Sequence[TimedEvent], surges: Sequence[Surge], never_pauses: bool
    ) -> None:
        """If traffic never pauses, a slot begins while the last one's transfers still run."""
        slots, playing = self._scenario.slots, deque[asyncio.Task[None]]()
        self._events, self._surges = events, surges
        try:
            for outlook, following in zip_longest(
                self._scenario.outlooks(), slots[1:] if never_pauses else ()
            ):
                may_go_on = asyncio.get_running_loop().create_future()
                work = self._play(outlook, following, may_go_on, playing[-1] if playing else None)
                playing.append(asyncio.create_task(work))
                while playing and not may_go_on.done():
                    await asyncio.wait([*playing, may_go_on], return_when=asyncio.FIRST_COMPLETED)
                    for each in [each for each in playing if each.done()]:
                        playing.remove(each)
                        each.result()
        finally:
            for each in playing:
                each.cancel()
            await asyncio.gather(*playing, return_exceptions=True)

    async def _play(
        self,
        outlook: Outlook,
        following: Slot | None,
        may_go_on: asyncio.Future[None],
        earlier: Awaitable[None] | None,
    ) -> None:
        """Plan, install, measure, judge. The `following` slot, if any, begins at `may_go_on`."""
        testbed, workload, dynamics = self._testbed, self._workload, self._dynamics
        dead_switches = ids_of(frozenset(testbed.broken), "switch")
        since = asyncio.get_running_loop().time() if dynamics.continuous else None
        plan, installed, handover = await self._install(outlook)
        slot, script = outlook.expected, self._script(outlook.expected.number)
        outage, follows = testbed.outage, self._bridge is not None
        timeline = Timeline(testbed, script, since, follows, is_followed=following is not None)
        progress = partial(self._observer.working, f"slot {slot.number}: sending packets")
        async with Meter(
            testbed, workload, self._sent(installed, outlook, slot.number), timeline
        ) as meter:
            await meter.send(self._scenario.options.seed + slot.number, progress)
            if following:
                staying = going_on(self._sent(installed, outlook, following.number), following)
                self._bridge = cast(Bridge, await workload.in_background(testbed, staying))
            await meter.read()
            self._previous = PreviousSlot(
                plan.slot.flows, tuple(e.decision for e in meter.end.plan)
            )
            if dynamics.feedback:
                self._statistics |= {each.flow.identity: each for each in meter.statistics}
            if following:
                may_go_on.set_result(None)
            seen = await meter.result()
        verdict = judge(
            testbed.rulebook,
            plan,
            installed.flows,
            seen,
            handover=handover,
            learning=dynamics.feedback,
            dead_switches=dead_switches,
            outage=outage,
            too_lossy=testbed.too_lossy,
            servable=await self._servable(plan, seen.disruption) if seen.disruption else 0,
        )
        if outlook.actual:
            left, options = degraded(testbed.wiring.topology, outage), self._scenario.options
            plan = await in_thread(with_actual_peaks, left, plan, outlook.actual, options)
        if earlier:
            await earlier
        await self._record(plan, verdict, outage, outlook)

    async def _record(
        self, plan: SlotPlan, verdict: Verdict, outage: Outage, outlook: Outlook
    ) -> None:
        self.judged.append((plan, verdict))
        captures = await self._testbed.network.captures() if self._has_captures else {}
        tables = slot_result(
            *(self._recorder.results.topology, plan, outage, self._scenario.options.split_chains),
            counts=verdict_rows(plan.slot.flows, verdict, self._workload.slot_s),
            last=verdict.seen.disruption.decisions if verdict.seen.disruption else (),
            given=outlook.expected,
            actual=outlook.actual,
        )
        self._observer.recorded(self._recorder.add(tables, captures))
        self._observer.judged(plan, verdict)

    def _script(self, number: int) -> Script:
        at_start = {each.flow: each.factor for each in self._surges if each.slot < number}
        surges, factors = [each for each in self._surges if each.slot == number], defaultdict(list)
        for each in surges:
            factors[each.flow].append((each.at_s, each.factor / at_start.get(each.flow, 1)))
        events = [each for each in self._events if each.slot == number]
        return Script(self._workload.slot_s, events, surges, factors, self._dynamics.replan_every_s)

    def _sent(self, installed: Installed, outlook: Outlook, number: int) -> list[LabelledFlow]:
        """The installed flows as they really send, when the slot with this number begins."""
        flows = (outlook.actual or outlook.expected).flows
        flows = surged(flows, (each for each in self._surges if each.slot < number))
        return [replace(each, flow=flow) for each, flow in zip(installed.flows, flows, strict=True)]

    async def _install(self, outlook: Outlook) -> tuple[SlotPlan, Installed, Handover | None]:
        scenario, testbed, slot = self._scenario, self._testbed, outlook.expected
        self._observer.working(f"slot {slot.number}: planning {counted(len(slot.flows), 'flow')}")
        known = [self._statistics[f.identity] for f in slot.flows if f.identity in self._statistics]
        planning = partial(
            testbed.plan,
            slot,
            scenario.planner,
            scenario.options,
            known,
            self._previous,
            outlook.outcomes,
        )
        if self._dynamics.continuous and self._previous:
            old = (await testbed.state()).plan
            return await hand_over(testbed, self._workload, old, slot, planning, self._bridge)
        plan = await planning()
        if later := scenario.replanner:
            testbed.will_plan(slot, later.name, later.options, known, later.outcomes)
        return plan, await testbed.install(plan), None

    async def _servable(self, plan: SlotPlan, disruption: Disruption) -> int:
        """If the root rejects flows: how many the algorithm serves around what really failed."""
        if all(each.accepted for each in disruption.decisions):
            return 0
        left = degraded(self._testbed.wiring.topology, disruption.failed | self._testbed.too_lossy)
        planner, options = self._scenario.planner, self._scenario.options
        again = await in_thread(plan_slot, left, plan.slot, planner, options)
        has_repair = any(each.is_repair for each in disruption.recoveries)
        return min(
            again.metrics.accepted, len(plan.decisions) if has_repair else plan.metrics.accepted
        )

"""A run from start to end."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from control_plane.controllers.messages import ControllerSettings
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.planning.planner import SlotPlan, plan_slot
from data_plane.backends.catalogue import SIMULATOR, Backend, choose_backend
from data_plane.simulator.clock import in_virtual_time
from p4src.compiler import compiled_program
from p4steer.checking.verdict import Verdict, judge
from p4steer.experiment.handover import hand_over
from p4steer.experiment.measurement import measure
from p4steer.experiment.recovery import Disruption
from p4steer.experiment.testbed import AnyTestbed, open_simulation, open_testbed
from p4steer.inputs.dynamics import Dynamics
from p4steer.inputs.failures import Event, parse_failures
from p4steer.inputs.preflight import check_backend, checked_wiring
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.simulated_load import SimulatedLoad
from p4steer.output.documents import result_document
from p4steer.output.progress import Observer
from p4steer.output.report.page import View, render
from p4steer.output.results_folder import ResultsFolder
from topologies.errors import InputError
from topologies.model import Topology
from topologies.outage import degraded, ids_of
from traffic.flows.macroflow import Identity, Slot
from traffic.flows.workloads import evolving
from traffic.packets.true_rates import LONGEST_S, Simulation
from traffic.packets.user_traffic import Capture, survey


@dataclass(frozen=True)
class RunResult:
    backend: str
    slots: tuple[tuple[SlotPlan, Verdict], ...]

    @property
    def passed(self) -> bool:
        return all(verdict.passed for _, verdict in self.slots)


async def run_scenario(
    scenario: Scenario,
    backend: str = "auto",
    *,
    out: Path | None = None,
    pcap: bool = False,
    observer: Observer | None = None,
    dynamics: Dynamics | None = None,
    simulation: Simulation | None = None,
    traffic: str | Path | None = None,
    allow_programs: bool = False,
) -> RunResult:
    """Plan each slot, send its packets and compare. With `out`, save the results after each.

    `traffic` is a capture file, which each slot then sends in place of generated frames.
    """
    observer, dynamics = observer or Observer(), dynamics or Dynamics()
    if dynamics.continuous and scenario.is_drawn:
        scenario = replace(scenario, slots=evolving(scenario.slots, scenario.options.seed))
    chosen, program = choose_backend(backend), compiled_program()
    check_backend(scenario, chosen, allow_programs)
    capture = _checked_capture(scenario, Path(traffic), dynamics, simulation) if traffic else None
    simulation, load = _checked_settings(chosen, dynamics, simulation), None
    if capture:
        scenario = replace(scenario, files=(*scenario.files, capture.path))
        if simulation and capture.seconds > LONGEST_S:
            raise InputError(f"{traffic}: lasts over the simulator's limit of {LONGEST_S} s a slot")
        simulation = simulation and Simulation(capture.seconds)
    if simulation:
        load = SimulatedLoad(scenario, simulation, out if pcap else None, capture)
    wiring = checked_wiring(scenario, program, 1 + dynamics.holds_two_plans, load, bool(capture))
    numbers = [slot.number for slot in scenario.slots]
    failures = parse_failures(
        dynamics.failures, wiring.topology, numbers, dynamics.flat, dynamics.repairs
    )
    folder = ResultsFolder(out, scenario) if out else None
    settings = replace(dynamics.conduct(), seed=scenario.options.seed)
    if capture:  # It may have more microflows than a table has room for at once.
        settings = replace(settings, idle_timeout_s=ControllerSettings.idle_timeout_s)
    observer.started(chosen)
    observer.working(f"starting {len(wiring.number)} switches and their controllers")

    async def play(opening: AbstractAsyncContextManager[AnyTestbed]) -> RunResult:
        async with opening as testbed:
            run = _Run(scenario, dynamics, testbed, observer, capture)
            for slot in scenario.slots:
                await run.play(slot, [each.event for each in failures if each.slot == slot.number])
                if folder:
                    run.save(folder, chosen.name, await testbed.network.captures() if pcap else {})
                observer.judged(*run.slots[-1])
            observer.working("stopping")
        return RunResult(chosen.name, tuple(run.slots))

    if not simulation:
        return await play(
            open_testbed(
                wiring, chosen, capture=pcap and bool(out), program=program, settings=settings
            )
        )
    if load and not capture:
        settings = replace(settings, idle_timeout_s=load.idle_timeout_s, recount_expired=True)
    return await in_virtual_time(
        play(
            open_simulation(
                wiring, simulation, capture=pcap and bool(out), program=program, settings=settings
            )
        )
    )


def _checked_capture(
    scenario: Scenario, path: Path, dynamics: Dynamics, simulation: Simulation | None
) -> Capture:
    if simulation or dynamics.continuous or dynamics.failures or dynamics.seconds_a_slot:
        raise InputError(
            "--traffic has its own packets and times, so it goes with none of --duration, "
            "--arrivals, --load, --continuous, --fail and --serve-at-capacity"
        )
    if not any(flow.match for flow in scenario.flows):
        raise InputError(
            "--traffic needs flows with a match; `p4steer convert --traffic` writes some"
        )
    return survey(path)


def _checked_settings(
    backend: Backend, dynamics: Dynamics, simulation: Simulation | None
) -> Simulation | None:
    """Refuse settings that do not go together, and give the simulator's if it is the backend."""
    if backend is not SIMULATOR:
        if simulation:
            raise InputError("--duration, --arrivals and --load need --backend simulator")
        return None
    if dynamics.seconds_a_slot:
        raise InputError(
            "--serve-at-capacity is not for the simulator, whose controllers always serve at their "
            "capacity; --duration sets a slot's length"
        )
    return simulation or Simulation()


class _Run:
    """What one slot leaves for the next."""

    def __init__(
        self,
        scenario: Scenario,
        dynamics: Dynamics,
        testbed: AnyTestbed,
        observer: Observer,
        capture: Capture | None,
    ) -> None:
        self._capture = capture
        self._scenario, self._dynamics, self._testbed, self._observer = (
            scenario,
            dynamics,
            testbed,
            observer,
        )
        self.slots: list[tuple[SlotPlan, Verdict]] = []
        self._topologies: list[Topology] = []
        self._statistics: dict[Identity, FlowStatistics] = {}

    async def play(self, slot: Slot, failing: Sequence[Event]) -> None:
        scenario, testbed, dynamics = self._scenario, self._testbed, self._dynamics
        dead_switches = ids_of(frozenset(testbed.broken), "switch")
        self._observer.working(f"slot {slot.number}: planning {len(slot.flows)} flows")
        statistics = [
            self._statistics[f.identity] for f in slot.flows if f.identity in self._statistics
        ]
        planning, handover = (
            partial(testbed.plan, slot, scenario.planner, scenario.options, statistics),
            None,
        )
        if dynamics.continuous and self.slots:
            plan, installed, handover = await hand_over(
                testbed, (await testbed.state()).plan, slot, planning
            )
        else:
            installed = await testbed.install(plan := await planning())
        progress = partial(self._observer.working, f"slot {slot.number}: sending packets")
        first_port = testbed.fresh_ports(slot.flows)
        seen = await measure(
            testbed,
            installed.flows,
            scenario.options.seed + slot.number,
            progress,
            failing=failing,
            first_port=first_port,
            capture=self._capture,
        )
        verdict = judge(
            testbed.rulebook,
            plan,
            installed.flows,
            seen,
            handover=handover,
            learning=dynamics.feedback,
            dead_switches=dead_switches,
            outage=testbed.outage,
            servable=await self._servable(plan, seen.disruption) if seen.disruption else 0,
        )
        self.slots.append((plan, verdict))
        self._topologies.append(testbed.planned_topology)
        if dynamics.feedback:
            self._statistics |= {each.flow.identity: each for each in seen.statistics}

    async def _servable(self, plan: SlotPlan, disruption: Disruption) -> int:
        """If the root rejects flows: how many the algorithm serves around what really failed."""
        if all(each.accepted for each in disruption.decisions):
            return 0
        left = degraded(self._testbed.wiring.topology, disruption.failed)
        planner, options = self._scenario.planner, self._scenario.options
        again = await asyncio.to_thread(plan_slot, left, plan.slot, planner, options)
        has_repair = any(each.is_repair for each in disruption.recoveries)
        return min(
            again.metrics.accepted, len(plan.decisions) if has_repair else plan.metrics.accepted
        )

    def save(
        self, folder: ResultsFolder, backend: str, captures: Mapping[tuple[str, str], Path]
    ) -> None:
        scenario = self._scenario
        document = result_document(scenario, backend, self.slots)
        views = [
            View(f"slot {plan.slot.number}", topology, plan, entry["measured"])
            for (plan, _), topology, entry in zip(
                self.slots, self._topologies, document["slots"], strict=True
            )
        ]
        folder.save(
            document,
            render(f"{scenario.topology.name}: {scenario.algorithm} on {backend}", views),
            captures,
        )

"""A network in virtual time, with true rates, delays and queues."""

from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from control_plane.controllers.messages import ControllerSettings
from data_plane.simulator.clock import in_virtual_time
from p4src.compiler import Program
from p4steer.experiment.networks.network import Frames, Network, Result, Routes, check_period
from p4steer.experiment.networks.simulator_limits import check_size
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.senders.frames import FrameSenders
from p4steer.experiment.senders.playing import in_background, play_slot
from p4steer.experiment.testbed import AnyTestbed, open_simulation
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.true_rates import TrueRates
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics
from p4steer_base.errors import warn
from p4steer_base.settings import Default
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation

_SHORTEST_PERIOD_S = 0.005


class Simulator(Network):
    must_pause = False

    def generated_traffic(self, scenario: Scenario, simulation: Simulation) -> Workload:
        return TrueRates(scenario.topology, scenario.flows, simulation)

    def controller_settings(
        self, topology: Topology, dynamics: Dynamics, seed: int
    ) -> ControllerSettings:
        if not (isinstance(dynamics.planning_ms, Default) or dynamics.holds_two_plans):
            warn("--planning-ms has no effect without --fail, --continuous or --replan-every")
        round_trip_s = 2 * max(each.delay_ms for each in topology.controllers) / 1e3
        shortest_s = max(_SHORTEST_PERIOD_S, round_trip_s)
        check_period(dynamics, shortest_s, "with these controllers' delays")
        return replace(dynamics.controller_settings(seed), planning_s=dynamics.planning_ms / 1e3)

    def check_size(
        self,
        scenario: Scenario,
        workload: Workload,
        routes: Callable[[Slot], Routes],
        captures: Path | None,
    ) -> None:
        check_size(scenario, workload, routes, captures)

    def on_its_clock(self, work: Coroutine[Any, Any, Result]) -> Awaitable[Result]:
        return in_virtual_time(work)

    def open(
        self, wiring: Wiring, program: Program, settings: ControllerSettings, capture: bool
    ) -> AbstractAsyncContextManager[AnyTestbed]:
        return open_simulation(wiring, capture=capture, program=program, settings=settings)

    async def send(
        self,
        testbed: AnyTestbed,
        frames: Frames,
        pace: Simulation,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        senders = FrameSenders(testbed, frames, pace)
        try:
            return await play_slot(testbed, senders, progress, timeline)
        finally:
            senders.hosts.stop()

    async def keep_sending(self, testbed: AnyTestbed, frames: Frames) -> Background:
        return await in_background(testbed, FrameSenders(testbed, frames, Simulation()))

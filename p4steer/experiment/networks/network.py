"""What every kind of network can do."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from control_plane.controllers.messages import ControllerSettings
from data_plane.backends.catalogue import Backend
from p4src.compiler import Program
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics
from p4steer_base.errors import InputError
from p4steer_base.settings import Default
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.receiver import Checker, Key
from traffic.simulation import BYTES_A_MEGABIT, Simulation
from traffic.synthetic.streams import Source
from traffic.synthetic.timetable import Timetable

Result = TypeVar("Result")
Routes = Mapping[Macroflow, Sequence[str]]

_SHORTEST_REAL_PERIOD_S = 0.05


@dataclass(frozen=True)
class Frames:
    """Frames that Python makes and checks. Each timetable is sent when the last one has arrived.

    There are about so many `packets`, and none of a `rejected` flow will arrive. Some streams
    may be the `replies` of others. A flow of 1 Mbit/s sends `bytes_a_second`.
    """

    streams: Sequence[Source]
    receiver: Checker
    timetables: Sequence[Timetable]
    packets: int = 0
    rejected: Collection[str] = ()
    is_request: Callable[[Key], bool] = lambda key: False
    replies: Collection[str] = ()
    bytes_a_second: float = BYTES_A_MEGABIT


class Network(ABC):
    must_pause = True
    """Whether traffic stops around a change of plan, even with --continuous."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def generated_traffic(self, scenario: Scenario, simulation: Simulation) -> Workload:
        """The flows as made-up packets, at the rates that this network can carry."""

    def controller_settings(
        self, topology: Topology, dynamics: Dynamics, seed: int
    ) -> ControllerSettings:
        """Raises an InputError for a time that this network cannot keep."""
        if not isinstance(dynamics.planning_ms, Default):
            raise InputError(
                f"--planning-ms is for the simulator; on {self.backend.name} a plan takes real time"
            )
        check_period(dynamics, _SHORTEST_REAL_PERIOD_S, f"on {self.backend.name}")
        return dynamics.controller_settings(seed)

    def check_warm_up(self, simulation: Simulation) -> None:
        """Raise an InputError if it could not be sent, or would change nothing."""
        simulation.check_warm_up()

    @abstractmethod
    def check_size(
        self,
        scenario: Scenario,
        workload: Workload,
        routes: Callable[[Slot], Routes],
        captures: Path | None,
    ) -> None:
        """Raise an InputError for a run that is too large. `routes` plans a slot."""

    @abstractmethod
    def on_its_clock(self, work: Coroutine[Any, Any, Result]) -> Awaitable[Result]:
        """All that follows must be called within this."""

    @abstractmethod
    def open(
        self, wiring: Wiring, program: Program, settings: ControllerSettings, capture: bool
    ) -> AbstractAsyncContextManager[AnyTestbed]: ...

    @abstractmethod
    async def send(
        self,
        testbed: AnyTestbed,
        frames: Frames,
        pace: Simulation,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        """Send one slot's frames, which take `pace.duration_s`, while its events unfold.

        Those of a warm-up come first, with times below 0.
        """

    @abstractmethod
    async def keep_sending(self, testbed: AnyTestbed, frames: Frames) -> Background: ...


def check_period(dynamics: Dynamics, shortest_s: float, where: str) -> None:
    if (period_s := dynamics.replan_every_s) and period_s < shortest_s:
        raise InputError(
            f"--replan-every {period_s:g} is shorter than the counters can serve: {where}, "
            f"the root can read them every {shortest_s:g} s"
        )

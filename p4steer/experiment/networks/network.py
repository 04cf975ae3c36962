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
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.receiver import Checker, Key
from traffic.simulation import Simulation
from traffic.synthetic.streams import Source
from traffic.synthetic.timetable import Timetable

Result = TypeVar("Result")
Routes = Mapping[Macroflow, Sequence[str]]


@dataclass(frozen=True)
class Frames:
    """Frames that Python makes and checks. Each timetable is sent when the last one has arrived.

    There are about so many `packets`, and none of a `rejected` flow will arrive. Some streams
    may be the `replies` of others.
    """

    streams: Sequence[Source]
    receiver: Checker
    timetables: Sequence[Timetable]
    packets: int = 0
    rejected: Collection[str] = ()
    is_request: Callable[[Key], bool] = lambda key: False
    replies: Collection[str] = ()


class Network(ABC):
    must_pause = True
    """Whether traffic stops around a change of plan, even with --continuous."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abstractmethod
    def generated_traffic(self, scenario: Scenario, simulation: Simulation) -> Workload:
        """The flows as made-up packets, at the rates that this network can carry."""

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

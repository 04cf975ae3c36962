"""What every kind of traffic can do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from control_plane.controllers.messages import ControllerSettings
from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot

BACKGROUND_PACKETS_A_SECOND, TRIAL_PACKETS_A_FLOW = 400, 4
SHORTEST_TRIAL_S = 0.02


class Workload(ABC):
    slot_s = 1.0
    """How long a slot lasts, before any network stretches it."""
    warm_up_s = 0.0
    """How long its traffic runs before a slot."""
    files: tuple[Path, ...] = ()
    """Those that it reads."""
    repeats_microflows = False
    """Whether a slot may send microflows that were sent before it."""
    captured_packets = 0
    """How many a slot takes from a capture."""
    shorter = "a shorter --duration"
    """How to make it smaller."""

    @abstractmethod
    async def play(
        self,
        testbed: AnyTestbed,
        flows: Sequence[LabelledFlow],
        seed: int,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        """Send one slot while its events unfold, and wait for its packets."""

    @abstractmethod
    async def in_background(self, testbed: AnyTestbed, flows: Sequence[LabelledFlow]) -> Background:
        """Keep these flows sending. After a slot that `is_followed`, this gives a Bridge."""

    def trial_s(self, flows: int) -> float:
        """How long that takes to send a few packets of each of so many flows."""
        return SHORTEST_TRIAL_S + TRIAL_PACKETS_A_FLOW * flows / BACKGROUND_PACKETS_A_SECOND

    @abstractmethod
    def check(self, wiring: Wiring, slot: Slot, accepted: Sequence[Macroflow]) -> None:
        """Raise an InputError if the slot could not be sent with these flows accepted."""

    @abstractmethod
    def frames(self, slot: Slot, flow: Macroflow) -> tuple[int, float]:
        """How many frames the flow sends at its true rate, and their mean length."""

    def admitted(self, flow: Macroflow) -> int:
        """The most microflows that the flow has in its report switch at once."""
        return flow.requests

    def controller_settings(self, settings: ControllerSettings) -> ControllerSettings:
        """With an idle timeout that suits its microflows."""
        return settings

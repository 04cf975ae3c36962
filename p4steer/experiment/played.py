"""What the hosts saw of a slot's packets, and what the simulator's clock and queues add to that."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from data_plane.simulator.history import QueueHistory
from p4steer.experiment.setup_time import SetupTime
from p4steer.inputs.failures import Event
from traffic.packets.distribution import Distribution
from traffic.packets.receiver import Tally
from traffic.packets.true_rates import Simulation

Progress = Callable[[int, int], object]
"""Gets the packets sent so far and their total."""


@dataclass(frozen=True)
class Simulated:
    """Delays are host to host."""

    simulation: Simulation
    packet_hops: int
    delay_ms: Distribution | None
    flow_delays_ms: dict[str, Distribution | None]
    links: dict[tuple[str, str], QueueHistory]
    middleboxes: dict[str, QueueHistory]


@dataclass(frozen=True)
class CaptureCounts:
    """Of a user's capture: the packets that no flow matched or that were left out, and by flow."""

    unmatched: int
    skipped: dict[str, int]
    sent_bytes: Mapping[str, int]
    delivered_bytes: Mapping[str, int]
    microflows: Mapping[str, int]


@dataclass(frozen=True)
class Gap:
    """When a flow sent the last packet that it lost, and when a later one arrived, if any did."""

    last_lost_at: float
    resumed_at: float | None


@dataclass(frozen=True)
class Played:
    """A flow of r Mbit/s sent r × `bytes_per_mbps` bytes. Times are by the network's clock.

    `gaps` are those of a slot with failures, in the flows that lost packets to them.
    """

    bytes_per_mbps: float
    seconds: float
    paced_seconds: float
    frame_bytes: dict[str, int]
    tallies: dict[str, Tally]
    unrecognised: int
    setup_time: SetupTime | None
    failed_at: dict[Event, float]
    gaps: dict[str, Gap]
    simulated: Simulated | None
    capture: CaptureCounts | None

    def offered_mbps(self, flow: str) -> float:
        sent = self.tallies[flow].sent * self.frame_bytes[flow]
        return (self.capture.sent_bytes[flow] if self.capture else sent) / self.bytes_per_mbps

    def goodput_mbps(self, flow: str) -> float:
        got = self.tallies[flow].delivered * self.frame_bytes[flow]
        return (self.capture.delivered_bytes[flow] if self.capture else got) / self.bytes_per_mbps


class Background(Protocol):
    """Flows that keep sending while something else happens."""

    def expect_nothing_of(self, flows: Iterable[str]) -> None:
        """These are about to be rejected."""

    async def stop(self) -> dict[str, Tally]:
        """Wait for the packets that are under way, and say what became of each flow's."""

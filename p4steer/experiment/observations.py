"""What the hosts saw of a slot's packets, and what the simulator's clock and queues add to that."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from data_plane.simulator.history import QueueHistory, Step
from p4steer.experiment.setup_time import SetupTime
from traffic.packets.distribution import Distribution
from traffic.packets.receiver import Tally
from traffic.simulation import Simulation

Progress = Callable[[int, int], object]
"""Gets the packets sent so far and their total."""


@dataclass(frozen=True)
class Simulated:
    """Delays are host to host.

    `goodput_bytes` arrived within the slot. Controllers `held` so many frames when it began.
    """

    simulation: Simulation
    packet_hops: int
    delay_ms: Distribution | None
    flow_delays_ms: dict[str, Distribution | None]
    links: dict[tuple[str, str], QueueHistory]
    middleboxes: dict[str, QueueHistory]
    steps: Sequence[Step]
    goodput_bytes: Mapping[str, int]
    held: int


class Replies(NamedTuple):
    """What went back along one flow. No reply is over `longest_bytes`."""

    noun: str
    tally: Tally
    longest_bytes: int


@dataclass(frozen=True)
class CaptureCounts:
    """A user's capture's packets that no flow matched, and those that were left out, by cause."""

    unmatched: int
    skipped: dict[str, int]
    replies: Mapping[str, Replies] = field(default_factory=dict)


class Gap(NamedTuple):
    """When a flow sent the last packet that it lost, and when a later one arrived, if any did."""

    last_lost_at: float
    resumed_at: float | None


class Transfer(NamedTuple):
    """`start_s` counts from its slot's start. One that did not finish has no completion time."""

    start_s: float
    bytes: int
    completion_ms: float | None
    slowdown: float | None
    retransmitted: int


@dataclass(frozen=True)
class FlowTransfers:
    """A TCP flow's `transfers` are those that started in the slot. The rest covers its warm-up too.

    `running` counts the open transfers at the slot's start and end. `replies` are acknowledgements.
    """

    transfers: tuple[Transfer, ...]
    timeouts: int
    running: tuple[int, int]
    replies: Tally


@dataclass(frozen=True, kw_only=True)
class Observations:
    """What became of each flow's packets: `tallies` has the slot's, and `whole` the warm-up's too.

    A flow of r Mbit/s sends r × `bytes_per_mbps` bytes in the slot. `gaps` are in the flows that a
    failure hit. `notes` are what a reader of the figures should know, though no plan is at fault.
    """

    seconds: float
    bytes_per_mbps: float
    tallies: dict[str, Tally]
    whole: dict[str, Tally]
    frame_bytes: dict[str, int]
    unrecognised: int
    gaps: dict[str, Gap]
    notes: tuple[str, ...] = ()
    setup_time: SetupTime | None = None
    simulated: Simulated | None = None
    capture: CaptureCounts | None = None
    transfers: Mapping[str, FlowTransfers] = field(default_factory=dict)

    @property
    def whole_bytes_per_mbps(self) -> float:
        """With the warm-up, which the switches' counters also have."""
        pace = self.simulated and self.simulated.simulation
        return pace.with_warm_up.bytes_per_mbps if pace else self.bytes_per_mbps

    def goodput_mbps(self, flow: str) -> float:
        """What arrived intact within the slot. Only the simulator's clock can tell."""
        assert self.simulated is not None
        return self.simulated.goodput_bytes.get(flow, 0) / self.bytes_per_mbps


class Background(Protocol):
    """Flows that keep sending while something else happens."""

    async def prepare_for(self, kept: Collection[str], rejected: Iterable[str]) -> None:
        """A new plan will reject some of them, and leaves only the `kept` flows their packets."""

    async def stop(self) -> dict[str, Tally]:
        """Wait for the packets that are under way, and say what became of each flow's."""

    def cancel(self) -> None:
        """Leave nothing running, whether or not it has been stopped."""


class Bridge(Background, Protocol):
    """The traffic between two slots, with no pause on either side. `stop` ends only its count."""

    def count_from_now(self) -> None: ...

"""What both kinds of sender have: those in compiled code, and those in Python."""

from abc import ABC, abstractmethod

from data_plane.simulator.slot import Played
from data_plane.simulator.sources import Sources
from p4steer.experiment.observations import FlowTransfers, Gap, Observations, Simulated
from traffic.packets.distribution import Histogram
from traffic.packets.receiver import Tally
from traffic.simulation import Simulation


class Senders(ABC):
    """`places` has each flow's source among the `hosts`. They will send about so many `packets`."""

    hosts: Sources
    places: dict[str, int]
    simulation: Simulation
    frame_bytes: dict[str, int]
    packets: int

    @property
    @abstractmethod
    def sent(self) -> int:
        """The frames so far."""

    @abstractmethod
    def tallies(self, with_warm_up: bool = False) -> dict[str, Tally]:
        """What has become of each flow's frames so far."""

    @abstractmethod
    def delays(self) -> dict[str, Histogram]: ...

    def transfers(self) -> dict[str, FlowTransfers]:
        return {}

    def observed(self, played: Played) -> Observations:
        """All that was seen of a slot that these senders have played."""
        network, delays, whole = self.hosts.network, self.delays(), self.tallies(True)
        boxes = played.queues[len(network.links) :]
        gaps = {name: self.hosts.gap_s(index) for name, index in self.places.items()}
        return Observations(
            seconds=played.seconds,
            bytes_per_mbps=self.simulation.bytes_per_mbps,
            tallies=self.tallies() if self.simulation.warm_up_s else whole,
            whole=whole,
            frame_bytes=self.frame_bytes,
            unrecognised=played.unrecognised,
            gaps={name: Gap(*each) for name, each in gaps.items() if each},
            transfers=self.transfers(),
            simulated=Simulated(
                simulation=self.simulation,
                packet_hops=played.packet_hops,
                delay_ms=Histogram.of_all(delays.values()).summary(),
                flow_delays_ms={name: each.summary() for name, each in delays.items()},
                links=dict(zip(network.links, played.queues, strict=False)),
                middleboxes=dict(zip(network.middleboxes, boxes, strict=True)),
                steps=played.steps,
                goodput_bytes=played.goodput_bytes,
                held=played.held,
            ),
        )

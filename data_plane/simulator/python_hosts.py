"""Hosts whose frames Python makes and checks, one at a time. They can send anything."""

from collections.abc import Sequence
from dataclasses import replace

from data_plane.simulator.buffers import Tag
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings
from data_plane.simulator.sources import Sources


class PythonHosts(Sources):
    """A subclass sends, and has `receive`. An `outcome` has only the frames that were lost."""

    def __init__(
        self, network: SimulatedNetwork, names: Sequence[str], settings: HostSettings
    ) -> None:
        super().__init__(network, names, replace(settings, intercept=settings.intercept or bytes))

    def send(self, host: str, frame: bytes, index: int, number: int) -> None:
        """Send that source's frame of that number now."""
        network, source = self.network, self.numbers[index]
        network.world.packet_hops += 1
        self._table.count_in_step(source, network.world.now_ps, "sent")
        network.enter(*network.entrances[host], frame, Tag(network.world.now_ps, source, number))

    def receive(self, host: str, frame: bytes, index: int, tag: Tag) -> bool:
        """Check a frame that has reached a host, and say whether it counts as delivered."""
        raise NotImplementedError

    def intercept(self, host: str, frame: bytes, tag: Tag) -> None:
        world, source = self.network.world, self._table.records[tag.source]
        if source.resumed_after_ps < source.last_vanished_ps < tag.sent_ps:
            source.resumed_ps, source.resumed_after_ps = world.now_ps, source.last_vanished_ps
        frame = super().intercept(host, frame, tag) or b""
        if self.receive(host, frame, tag.source - self.numbers.start, tag):
            self._table.count_in_step(tag.source, tag.sent_ps, "delivered")
            if self._table.names[tag.source]:
                source.arrived_bytes += len(frame)
                world.arrived_bytes += len(frame)

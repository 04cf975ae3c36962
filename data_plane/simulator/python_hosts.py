"""Hosts whose frames Python makes and checks, one at a time. They can send anything."""

import ctypes
from collections.abc import Callable

from data_plane.simulator import records
from data_plane.simulator.hosts import drain
from data_plane.simulator.network import SimulatedNetwork, Tag

Receive = Callable[[str, bytes, int, int, float], object]
"""Gets a host, a frame that has reached it, that frame's flow and number, and its delay in ms."""


class PythonHosts:
    def __init__(self, network: SimulatedNetwork, flows: int, receive: Receive) -> None:
        self._network, self._receive = network, receive
        self._sources = (records.Source * flows)()
        network.held.clear()
        network.world.sources, network.world.unrecognised = ctypes.addressof(self._sources), 0
        network.hosts = self
        network.intercept_deliveries(self._deliver)

    @property
    def dropped(self) -> list[int]:
        """Each flow's frames that full queues have dropped."""
        return [each.dropped for each in self._sources]

    def send(self, host: str, frame: bytes, flow: int, number: int) -> None:
        network, port = self._network, self._network.wiring.hosts[host]
        network.world.packet_hops += 1
        network.enter(port.switch, port.port, frame, (network.world.now_ps, flow, number, 0))

    async def drain(self, patience_s: float) -> None:
        await drain(self._network, self._sources, patience_s)

    def _deliver(self, host: str, frame: bytes, tag: Tag) -> None:
        sent_ps, flow, number, _ = tag
        self._receive(host, frame, flow, number, (self._network.world.now_ps - sent_ps) / 1e9)

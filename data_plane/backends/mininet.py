"""The `mininet` backend: embedded switches on Mininet's links."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from data_plane.emulation.fabric import FRAMES_A_TURN, MAX_FRAME_BYTES, Blueprint
from data_plane.emulation.mininet_links import MininetLinks
from data_plane.emulation.switch_bank import SwitchBank, open_switches
from data_plane.packet_sockets import ETH_P_ALL, raw_socket
from topologies.wiring import Wiring


class VethFabric:
    """One packet socket serves every interface, because the kernel is slow to close many."""

    def __init__(self, bank: SwitchBank, links: MininetLinks, wiring: Wiring) -> None:
        self._bank, self._links = bank, links
        self.host_sockets = links.host_sockets
        self._socket = raw_socket(ETH_P_ALL)
        self._socket.setblocking(False)
        self._inputs = {}
        for name, switch in bank.switches.items():
            host_ports = {host.port for host in wiring.terminals if host.switch == name}
            for port, interface in links.interfaces[name].items():
                receive = switch.receive if port in host_ports else bank.link_input(name)
                self._inputs[interface] = partial(receive, port)
                switch.ports[port] = partial(self._transmit, (interface, 0))
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def shape(self, bytes_per_second_per_mbps: float) -> None:
        self._links.shape(bytes_per_second_per_mbps)

    def cut(self, a: str, b: str) -> None:
        self._links.cut(a, b)

    def join(self, a: str, b: str) -> None:
        self._links.join(a, b)

    def kill(self, switch: str) -> None:
        self._bank.kill(switch)

    async def restart(self, switch: str) -> None:
        await self._bank.restart(switch)

    def check(self) -> None:
        self._bank.flush()

    def _transmit(self, address: tuple[str, int], frame: bytes) -> None:
        with suppress(OSError):  # A full queue or a frame over the MTU is a drop.
            self._socket.sendto(frame, address)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            for _ in range(FRAMES_A_TURN):
                frame, (interface, *_) = self._socket.recvfrom(MAX_FRAME_BYTES)
                if receive := self._inputs.get(interface):
                    receive(frame)


@asynccontextmanager
async def open_fabric(blueprint: Blueprint) -> AsyncIterator[VethFabric]:
    wiring = Wiring(blueprint.topology)
    links = MininetLinks(wiring, blueprint.is_live)
    async with open_switches(blueprint, wiring) as bank:
        yield VethFabric(bank, links, wiring)

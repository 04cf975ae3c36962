"""The `mininet` backend: embedded switches on Mininet's links."""

import asyncio
from contextlib import suppress
from functools import partial

from data_plane.emulation.fabric import Blueprint, Links, Switches
from data_plane.emulation.mininet_links import MininetLinks
from data_plane.emulation.switch_bank import SwitchBank, start_switches
from data_plane.packet_sockets import ETH_P_ALL, FRAMES_A_TURN, MAX_FRAME_BYTES, raw_socket
from topologies.wiring import Wiring


class _VethPorts:
    """Carries frames between the switches' ports and their interfaces.

    One packet socket serves every interface, because the kernel is slow to close many.
    """

    def __init__(self, bank: SwitchBank, links: MininetLinks, wiring: Wiring) -> None:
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

    def _transmit(self, address: tuple[str, int], frame: bytes) -> None:
        with suppress(OSError):  # A full queue or a frame over the MTU is a drop.
            self._socket.sendto(frame, address)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            for _ in range(FRAMES_A_TURN):
                frame, (interface, *_) = self._socket.recvfrom(MAX_FRAME_BYTES)
                if receive := self._inputs.get(interface):
                    receive(frame)


async def open_fabric(blueprint: Blueprint, wiring: Wiring) -> tuple[Links, Switches]:
    links = MininetLinks(wiring, blueprint.is_live)
    bank = await start_switches(blueprint, wiring)
    _VethPorts(bank, links, wiring)  # The event loop keeps it.
    return links, bank

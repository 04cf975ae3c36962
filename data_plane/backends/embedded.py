"""The `embedded` backend: embedded switches on links in memory."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from functools import partial

from data_plane.emulation.fabric import Blueprint, Links, Switches
from data_plane.emulation.switch_bank import SwitchBank, start_switches
from data_plane.packet_sockets import FRAMES_A_TURN, on_each_frame
from topologies.wiring import Wiring

# More than a sender keeps in flight. A host that does not read loses the rest, as a real one does.
_MOST_UNREAD = 10_000

Receive = Callable[[int, bytes], None]


class MemoryLinks:
    """Links have no speed and lose nothing. A host is the far end of a socket pair."""

    def __init__(self, bank: SwitchBank, wiring: Wiring) -> None:
        self._bank, self._wiring, self._loop = bank, wiring, asyncio.get_running_loop()
        self._on_links: deque[tuple[Receive, int, bytes]] = deque()
        self._is_due = False
        self.host_sockets: dict[str, socket.socket] = {}
        for link in wiring.topology.links:
            self.join(link.a, link.b)
        for host in wiring.terminals:
            near, self.host_sockets[host.id] = socket.socketpair(type=socket.SOCK_SEQPACKET)
            near.setblocking(False)
            switch_of_host = bank.switches[host.switch]
            switch_of_host.ports[host.port] = _HostLink(near).send
            on_each_frame(near, partial(switch_of_host.receive, host.port))

    def shape(self, bytes_per_second_per_mbps: float) -> None:
        """Links in memory have no speed to limit."""

    def cut(self, a: str, b: str) -> None:
        for one, other in ((a, b), (b, a)):
            self._bank.switches[one].ports.pop(self._wiring.port[one, other], None)

    def join(self, a: str, b: str) -> None:
        bank, port = self._bank, self._wiring.port
        for one, other in ((a, b), (b, a)):
            far_end = (bank.link_input(other), port[other, one])
            bank.switches[one].ports[port[one, other]] = partial(self._transmit, *far_end)

    def _transmit(self, receive: Receive, port: int, frame: bytes) -> None:
        self._on_links.append((receive, port, frame))
        if not self._is_due:
            self._is_due = True
            self._loop.call_soon(self._carry)

    def _carry(self) -> None:
        for _ in range(FRAMES_A_TURN):
            if not self._on_links:
                self._is_due = False
                return
            receive, port, frame = self._on_links.popleft()
            receive(port, frame)
        self._loop.call_soon(self._carry)


class _HostLink:
    """The way to a host. Frames that its socket has no room for wait here, in order."""

    def __init__(self, near: socket.socket) -> None:
        self._near = near
        self._waiting: deque[bytes] = deque()

    def send(self, frame: bytes) -> None:
        if not self._waiting:
            if self._takes(frame):
                return
            asyncio.get_running_loop().add_writer(self._near, self._flush)
        if len(self._waiting) < _MOST_UNREAD:
            self._waiting.append(frame)

    def _flush(self) -> None:
        while self._waiting:
            if not self._takes(self._waiting[0]):
                return
            self._waiting.popleft()
        asyncio.get_running_loop().remove_writer(self._near)

    def _takes(self, frame: bytes) -> bool:
        try:
            self._near.send(frame)
        except BlockingIOError:
            return False
        except OSError:
            pass  # The host has gone, and the frame with it.
        return True


async def open_fabric(blueprint: Blueprint, wiring: Wiring) -> tuple[Links, Switches]:
    bank = await start_switches(blueprint, wiring)
    return MemoryLinks(bank, wiring), bank

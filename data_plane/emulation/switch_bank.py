"""A network's embedded switches, all in one process."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING

from data_plane.emulation.fabric import Blueprint
from data_plane.switch.p4runtime.server import serving
from data_plane.switch.switch import EmbeddedSwitch
from topologies.wiring import CPU_PORT, Wiring

if TYPE_CHECKING:
    from scapy.utils import RawPcapWriter

_ETHERNET_LINK_TYPE = 1


class SwitchBank:
    def __init__(self, blueprint: Blueprint, wiring: Wiring) -> None:
        self._blueprint, self._wiring = blueprint, wiring
        self.switches = {
            name: EmbeddedSwitch(name, wiring.device_id(name), CPU_PORT) for name in wiring.number
        }
        self.servers = {name: AsyncExitStack() for name in wiring.number}
        self._captures: dict[tuple[str, int], RawPcapWriter] = {}

    def link_input(self, switch: str) -> Callable[[int, bytes], None]:
        """What takes a frame from another switch, and captures it if the blueprint says so."""
        receive = self.switches[switch].receive

        def capture_and_receive(port: int, frame: bytes) -> None:
            self._capture(switch, port).write(frame)
            receive(port, frame)

        return capture_and_receive if self._blueprint.capture else receive

    async def serve(self, name: str) -> None:
        address = f"unix:{self._blueprint.socket_path(self._wiring, name)}"
        await self.servers[name].enter_async_context(serving(self.switches[name], address))

    def kill(self, name: str) -> None:
        """Its tables and its server go. The process stays, because the other switches are in it."""
        self.switches[name].device, self.switches[name].is_dead = None, True
        self._stopping = asyncio.create_task(self.servers[name].aclose())

    def flush(self) -> None:
        for capture in self._captures.values():
            capture.flush()

    def _capture(self, switch: str, port: int) -> "RawPcapWriter":
        if (switch, port) not in self._captures:
            from scapy.utils import RawPcapWriter  # Slow to import, and seldom needed here.

            path = str(self._blueprint.capture_path(self._wiring, switch, port))
            self._captures[switch, port] = RawPcapWriter(path, linktype=_ETHERNET_LINK_TYPE)
        return self._captures[switch, port]


@asynccontextmanager
async def open_switches(blueprint: Blueprint, wiring: Wiring) -> AsyncIterator[SwitchBank]:
    bank = SwitchBank(blueprint, wiring)
    async with AsyncExitStack() as stack:
        for name, server in bank.servers.items():
            await stack.enter_async_context(server)
            await bank.serve(name)
        yield bank

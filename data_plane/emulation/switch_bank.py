"""A network's embedded switches, all in one process."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack

from data_plane.emulation.fabric import Blueprint
from data_plane.pcap import PcapWriter
from data_plane.switch.p4runtime.server import serving
from data_plane.switch.switch import EmbeddedSwitch
from topologies.wiring import CPU_PORT, Wiring


class SwitchBank:
    def __init__(self, blueprint: Blueprint, wiring: Wiring) -> None:
        self._blueprint, self._wiring = blueprint, wiring
        self.switches = {
            name: EmbeddedSwitch(name, wiring.device_id(name), CPU_PORT) for name in wiring.number
        }
        self._servers = {name: AsyncExitStack() for name in wiring.number}
        self._stopping: dict[str, asyncio.Task[None]] = {}
        self._captures: dict[tuple[str, int], PcapWriter] = {}

    def link_input(self, switch: str) -> Callable[[int, bytes], None]:
        """What takes a frame from another switch, and captures it if the blueprint says so."""
        receive = self.switches[switch].receive

        def capture_and_receive(port: int, frame: bytes) -> None:
            self._capture(switch, port).write(time.time_ns(), frame)
            receive(port, frame)

        return capture_and_receive if self._blueprint.capture else receive

    async def serve(self, switch: str) -> None:
        address = f"unix:{self._blueprint.socket_path(self._wiring, switch)}"
        await self._servers[switch].enter_async_context(serving(self.switches[switch], address))

    def kill(self, switch: str) -> None:
        """Its tables and its server go. The process stays, because the other switches are in it."""
        self.switches[switch].kill()
        self._stopping[switch] = asyncio.create_task(self._servers[switch].aclose())

    async def restart(self, switch: str) -> None:
        if switch not in self._stopping:
            self.kill(switch)
        await self._stopping.pop(switch)
        self.switches[switch].is_dead = False
        await self.serve(switch)

    def check(self) -> None:
        """Bring the captures up to date. An embedded switch that fails raises at once."""
        for capture in self._captures.values():
            capture.file.flush()

    def _capture(self, switch: str, port: int) -> PcapWriter:
        if (switch, port) not in self._captures:
            path = self._blueprint.capture_path(self._wiring, switch, port)
            self._captures[switch, port] = PcapWriter(path.open("wb"))
        return self._captures[switch, port]


async def start_switches(blueprint: Blueprint, wiring: Wiring) -> SwitchBank:
    """Returns once every switch serves P4Runtime."""
    bank = SwitchBank(blueprint, wiring)
    for switch in bank.switches:
        await bank.serve(switch)
    return bank

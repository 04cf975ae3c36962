"""One switch of any backend, with a test on all its ports and on its P4Runtime."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import finsy as fy

from data_plane.emulation.network import start_network
from tests.builders import network
from topologies.model import Host
from topologies.wiring import CPU_PORT, Wiring
from traffic.packets.sender import listening

PORTS = (1, 2, 3, 4)
_TOPOLOGY = replace(network("s"), hosts=tuple(Host(str(port), "s") for port in PORTS))


class LoneSwitch:
    def __init__(self, emulation, switch):
        self.endpoint, self.switch = emulation.endpoint("s"), switch
        self._hosts = emulation.hosts
        self._outputs = []

    async def send(self, port, frame):
        """`frame` is a P4PacketOut for the CPU port."""
        if port == CPU_PORT:
            await self.switch.write([frame])
        else:
            self._hosts[str(port)].send(frame)

    async def outputs(self, expected=None):
        """What has come out since the last call, as sorted (port, frame, packet-in metadata).

        With `expected`, wait for that many; without, wait until nothing more comes.
        """
        deadline, seen = time.monotonic() + 5, -1
        while len(self._outputs) < (expected or 0) and time.monotonic() < deadline:
            await asyncio.sleep(0.002)
        while seen < len(self._outputs):
            seen = len(self._outputs)
            await asyncio.sleep(0.02 if expected else 0.3)
        outputs, self._outputs = sorted(self._outputs), []
        return outputs

    async def status_of(self, *updates):
        """The gRPC code of a write, and the codes of its failed updates by their place."""
        try:
            await self.switch.write(updates)
        except fy.P4ClientError as error:
            return [
                error.code.name,
                *(f"{n}:{e.canonical_code.name}" for n, e in error.details.items()),
            ]
        return ["OK"]

    def on_frame(self, host, frame):
        self._outputs.append((int(host), frame, ""))

    async def read_packet_ins(self):
        async for packet in self.switch.read_packets(queue_size=1000):
            self._outputs.append((CPU_PORT, packet.payload, str(sorted(packet.metadata.items()))))


@asynccontextmanager
async def lone_switch(backend, program):
    async with start_network(Wiring(_TOPOLOGY), backend) as emulation:
        await emulation.ready()
        options = fy.SwitchOptions(p4info=program.p4info, p4blob=program.pipeline)
        async with (
            asyncio.timeout(300),
            fy.Switch("s", emulation.endpoint("s").address, options) as switch,
        ):
            lone = LoneSwitch(emulation, switch)
            switch.create_task(lone.read_packet_ins())
            with listening(emulation.hosts, lone.on_frame):
                yield lone

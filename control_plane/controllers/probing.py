"""Finding out that a link or a middlebox has failed, by sending frames through it."""

import asyncio
import math

from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.rulebook import NO_MACROFLOW, TO_HOST
from topologies.outage import Outage, Part
from topologies.wiring import Wiring

_SHORTEST_ROUND_S, _MOST_PROBES_A_SECOND = 0.08, 400
# Counted in rounds and not in seconds, so that a controller that is itself held up blames no one.
_MISSES = 4


class Prober:
    """Probes the links that list this switch first, and its middlebox. An answer revives a part."""

    def __init__(self, switch: SwitchClient, wiring: Wiring, known: Outage | None) -> None:
        """Without a `known` outage the network is starting, and no part can answer yet."""
        topology, name = wiring.topology, switch.name
        self._switch = switch
        self._parts = {
            wiring.port[name, link.b]: Part("link", (name, link.b))
            for link in topology.links
            if link.a == name
        }
        if topology.switch[name].middlebox:
            self._parts[TO_HOST] = Part("middlebox", (name,))
        self._unanswered: dict[int, float] = {
            port: -math.inf if known is None else (_MISSES + 1) * (part in known)
            for port, part in self._parts.items()
        }
        self._round_s = max(_SHORTEST_ROUND_S, len(topology.links) / _MOST_PROBES_A_SECOND)

    @property
    def failed(self) -> set[Part]:
        return {self._parts[port] for port, count in self._unanswered.items() if count > _MISSES}

    async def run(self) -> None:
        while True:
            for port in self._parts:
                self._unanswered[port] += 1
            await self._switch.packets_out((NO_MACROFLOW, _probe(port)) for port in self._parts)
            await asyncio.sleep(self._round_s)

    def on_answer(self, port: int) -> None:
        if port in self._parts:
            self._unanswered[port] = 0


def _probe(port: int) -> bytes:
    """A tag with the port as its microflow, and LLDP's EtherType; see probing.p4."""
    return b"\x02" + port.to_bytes(5) + b"\x02" + bytes(5) + b"\x88\xcc"

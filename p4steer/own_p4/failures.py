"""Failures and repairs of the links and switches in a user's network."""

import asyncio
from collections.abc import Sequence

from data_plane.simulator.network import SimulatedNetwork
from p4steer.inputs.failures import (
    Event,
    TimedEvent,
    broken_after,
    checked_event,
    timed_events,
)
from p4steer_base.errors import unknown
from topologies.outage import Part


class Failures:
    """A switch that fails takes its links down, and keeps its entries for when it is repaired."""

    def __init__(self, network: SimulatedNetwork) -> None:
        self._network, self._broken = network, set[Part]()
        self._parts = {f"switch:{name}": Part("switch", (name,)) for name in network.switches}
        for a, b in network.links[::2]:
            part = self._parts.setdefault(f"link:{a},{b}", Part("link", (a, b)))
            self._parts[f"link:{b},{a}"] = part
        self.happened: list[tuple[float, Event]] = []
        """Each with its time by the network's clock."""

    def event(self, text: object, is_repair: bool) -> Event:
        """From link:A,B or switch:NAME. Raises ValueError."""
        if (part := self._parts.get(str(text).strip())) is None:
            raise ValueError(unknown("link or switch", str(text), self._parts))
        return Event(part, "repair" if is_repair else "fail")

    def cause(self, event: Event) -> None:
        """Raises ValueError if its part is already in that state."""
        network = self._network
        self._broken = broken_after(checked_event(event, (), self._broken), self._broken)
        self.happened.append((network.loop.time(), event))
        for number, (a, b) in enumerate(network.links):
            parts = self._parts[f"link:{a},{b}"], Part("switch", (a,)), Part("switch", (b,))
            network.queues[number].is_down = not self._broken.isdisjoint(parts)
        if event.part.kind == "switch":
            [name] = event.part.ids
            network.load(name, network.switches[name].device if event.action == "repair" else None)

    def timed(
        self, fail: Sequence[str], repair: Sequence[str], slots: Sequence[int], slot_s: float
    ) -> list[TimedEvent]:
        """From WHAT[@SLOT[:SECONDS]], in order of time. Raises InputError."""
        return timed_events(fail, repair, slots, slot_s, self.event, broken=self._broken)

    async def unfold(self, events: Sequence[TimedEvent]) -> None:
        """Cause a slot's events, with the slot starting now. A callback may have been first."""
        start_s = self._network.loop.time()
        for each in events:
            await asyncio.sleep(start_s + each.at_s - self._network.loop.time())
            if (each.event.part in self._broken) == (each.event.action == "repair"):
                self.cause(each.event)

"""Finding out that a link or a middlebox is silent, by sending frames through it."""

import asyncio
import math

from control_plane.controllers.messages import ControllerSettings
from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.rulebook import NO_MACROFLOW, TO_HOST
from topologies.model import Topology
from topologies.outage import Outage, Part
from topologies.wiring import PROBE_ETHER_TYPE, Wiring

# Counted in rounds and not in seconds, so that a controller that is itself held up blames no one.
_MISSES, _MISSES_UNDER_TRAFFIC = 3, 40
# The odds that random loss alone takes as many probes in a row as a link may miss.
_FALSE_ALARM = 1e-9
_MOST_LOSS = 0.5
_PROBE_BITS, _LARGEST_SHARE_OF_A_LINK = 8 * 14, 0.05


def probe_round_s(topology: Topology, settings: ControllerSettings) -> float:
    thinnest_bps = 1e6 * min(topology.capacity_mbps.values(), default=math.inf)
    return max(
        settings.round_s,
        len(topology.links) / settings.most_probes_a_second,
        _PROBE_BITS / (_LARGEST_SHARE_OF_A_LINK * thinnest_bps),
    )


def queueing_s(queue_bytes: int, capacity_mbps: float) -> float:
    """The longest wait in a queue."""
    return 8 * queue_bytes / (1e6 * capacity_mbps)


def too_lossy(topology: Topology, settings: ControllerSettings) -> Outage:
    """The links that are taken for dead throughout, since they lose most of their frames.

    Their probes would go unanswered for so long that they would seem to fail again and again.
    """
    links = topology.links if settings.detect_failures and settings.links_lose else ()
    return frozenset(Part("link", (each.a, each.b)) for each in links if each.loss > _MOST_LOSS)


def _misses_by_chance(loss: float) -> float:
    """How many probes in a row a link may miss. A probe and its answer can each be lost."""
    return max(_MISSES, math.log(_FALSE_ALARM, loss * (2 - loss))) if loss else _MISSES


class Prober:
    """Probes the links that list this switch first, and its middlebox. An answer revives a part."""

    def __init__(
        self, switch: SwitchClient, wiring: Wiring, settings: ControllerSettings, known: Outage
    ) -> None:
        """The `known` parts are silent from the start."""
        topology, name = wiring.topology, switch.name
        self._switch, self._round_s = switch, probe_round_s(topology, settings)
        control_s = 2 * max(each.delay_ms for each in topology.controllers) / 1e3
        self._parts: dict[int, Part] = {}
        self._round = 0
        self._answered_in: dict[int, float] = {}
        """The round of each port's last answer."""
        self._silent_after: dict[int, float] = {}
        self._overdue_after: dict[int, float] = {}

        def watch(port: int, part: Part, travel_s: float, waiting_s: float, loss: float) -> None:
            self._parts[port] = part
            self._silent_after[port] = misses = _misses_by_chance(loss * settings.links_lose)
            queued = waiting_s / self._round_s
            self._overdue_after[port] = max(misses, _MISSES_UNDER_TRAFFIC) + queued
            first = (control_s + travel_s) / self._round_s if settings.links_exist else math.inf
            self._answered_in[port] = -math.inf if part in known else first

        dead = too_lossy(topology, settings)
        for link in (each for each in topology.links if each.a == name):
            waiting_s = 2 * queueing_s(link.queue_bytes, link.capacity_mbps)
            if (part := Part("link", (name, link.b))) not in dead:
                watch(
                    wiring.port[name, link.b], part, 2 * link.delay_ms / 1e3, waiting_s, link.loss
                )
        if box := topology.switch[name].middlebox:
            waiting_s = queueing_s(box.queue_bytes, box.capacity_mbps)
            watch(TO_HOST, Part("middlebox", (name,)), 0, waiting_s, 0)
        self._probes = switch.packet_outs((NO_MACROFLOW, _probe(port)) for port in self._parts)

    @property
    def silent(self) -> list[Part]:
        return self._beyond(self._silent_after)

    @property
    def overdue(self) -> list[Part]:
        return self._beyond(self._overdue_after)

    def _beyond(self, limits: dict[int, float]) -> list[Part]:
        answers = self._answered_in.items()
        return [self._parts[port] for port, last in answers if self._round - last > limits[port]]

    def probe(self) -> None:
        self._round += 1
        if self._probes:
            self._switch.send(self._probes)

    def on_answer(self, port: int) -> None:
        if port in self._parts:
            self._answered_in[port] = self._round


class Rounds:
    """Has a controller's probers probe in every round. Those that begin together share a timer."""

    def __init__(self, round_s: float) -> None:
        self._round_s, self._loop = round_s, asyncio.get_running_loop()
        self._latest: tuple[float, list[Prober]] = -math.inf, []

    async def include(self, prober: Prober) -> None:
        """Until this is cancelled."""
        began_s, group = self._latest
        if began_s != self._loop.time():
            self._latest = _, group = self._loop.time(), []
            self._loop.call_later(self._round_s, self._probe, group)
        group.append(prober)
        prober.probe()
        try:
            await asyncio.Future()
        finally:
            group.remove(prober)

    def _probe(self, group: list[Prober]) -> None:
        for each in group:
            each.probe()
        if group:
            self._loop.call_later(self._round_s, self._probe, group)


def _probe(port: int) -> bytes:
    """A tag with the port as its microflow; see probing.p4."""
    return b"\x02" + port.to_bytes(5) + b"\x02" + bytes(5) + PROBE_ETHER_TYPE

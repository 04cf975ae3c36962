"""Playing senders on a simulated testbed: as a slot, or in the background of something else."""

import asyncio
from collections.abc import Collection, Iterable
from functools import partial

from data_plane.simulator.offers import HostSettings
from data_plane.simulator.slot import play
from data_plane.simulator.sources import POLL_S
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.senders.senders import Senders
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from topologies.outage import heirs, ids_of
from traffic.packets.receiver import FROM_ETHER_TYPE, TRAIL, Tally
from traffic.simulation import Simulation
from traffic.synthetic.true_rates import longest_request_s

LONGEST_BACKGROUND_S = 20.0
# How long a change of plan waits for the transfers of the flows that it ends.
_LAST_TRANSFERS_S = 10.0
_PATIENCE_S = 2.0
_MESSAGES_A_REQUEST = 4


def host_settings(testbed: AnyTestbed, simulation: Simulation) -> HostSettings:
    topology = testbed.wiring.topology
    may_rewrite = any(each.kind == "program" for each in topology.functions)
    return HostSettings(
        simulation.duration_s,
        simulation.warm_up_s,
        simulation.arrivals,
        simulation.congestion_control,
        FROM_ETHER_TYPE.start,
        TRAIL.start,
        _idle_request_s(testbed),
        patience_s=_PATIENCE_S + longest_request_s(topology),
        intercept=testbed.middleboxes.as_sent if may_rewrite else None,
        ecn=simulation.ecn,
        rack_tlp=not simulation.no_rack_tlp,
    )


async def play_slot(
    testbed: AnyTestbed, senders: Senders, progress: Progress, timeline: Timeline
) -> Observations:
    def report() -> None:
        if not timeline.has_ended.is_set():
            progress(min(senders.sent, senders.packets), senders.packets)

    async def observe() -> Observations:
        hand_on = timeline.has_ended.set if timeline.is_followed else None
        events = partial(timeline.unfold, senders.tallies)
        return senders.observed(
            await play(senders.hosts, events, report, hand_on, timeline.begin_traffic)
        )

    report()
    return await testbed.guard(observe())


async def in_background(testbed: AnyTestbed, senders: Senders) -> Background:
    """Start them. If they take over from a slot that has just ended, they are a Bridge."""
    if is_bridge := testbed.network.left_running is not None:
        senders.hosts.count_between(0, 0)
    await testbed.guard(senders.hosts.open())
    await senders.hosts.warm_up()
    senders.hosts.start()
    return _Bridge(testbed, senders) if is_bridge else _Trial(testbed, senders)


class _Trial:
    def __init__(self, testbed: AnyTestbed, senders: Senders) -> None:
        self._testbed, self._senders, self._hosts = testbed, senders, senders.hosts

    async def prepare_for(self, kept: Collection[str], rejected: Iterable[str]) -> None:
        """The simulator sees a frame being dropped, so it never waits for one."""

    async def stop(self) -> dict[str, Tally]:
        self.cancel()
        await self._testbed.guard(self._hosts.drain())
        tallies = self._senders.tallies(with_warm_up=True)
        self._hosts.close()
        return tallies

    def cancel(self) -> None:
        self._hosts.stop()
        self._hosts.abort()


class _Bridge:
    """It sends until the next slot's senders take over."""

    def __init__(self, testbed: AnyTestbed, senders: Senders) -> None:
        self._testbed, self._senders, self._hosts = testbed, senders, senders.hosts
        self._network, self._loop = self._hosts.network, self._hosts.network.loop
        self._network.left_running = self._hosts
        self._is_rejected: Collection[str] = ()

    def count_from_now(self) -> None:
        self._hosts.count_between(self._loop.now_ps + 1)

    async def prepare_for(self, kept: Collection[str], rejected: Iterable[str]) -> None:
        """Wait for the transfers of the other flows, which the new plan would cut off."""
        table, self._is_rejected = self._network.sources, set(rejected)
        ending = [
            number
            for number, name in enumerate(table.names)
            if name and name not in kept and number not in self._hosts.numbers
        ]
        deadline = self._loop.time() + _LAST_TRANSFERS_S
        while table.fields["running"][ending].any() and self._loop.time() < deadline:
            await self._testbed.guard(asyncio.sleep(POLL_S))
        if self._network.tcp:
            self._network.tcp.abort(ending)
            while any(table.fields["in_network"][[n, n + 1]].any() for n in self._tcp_of(ending)):
                await self._testbed.guard(asyncio.sleep(POLL_S))

    async def stop(self) -> dict[str, Tally]:
        """Frames that are still missing when none has come for a while are lost."""
        self._hosts.count_between(None, self._loop.now_ps + 1)
        missing, deadline = -1, 0.0
        while True:
            tallies = self._senders.tallies()
            served = (each for name, each in tallies.items() if name not in self._is_rejected)
            if (now_missing := sum(each.lost - each.dropped for each in served)) != missing:
                missing, deadline = now_missing, self._loop.time() + self._hosts.settings.patience_s
            if missing <= 0 or self._loop.time() > deadline:
                self._hosts.close()
                return tallies
            await self._testbed.guard(asyncio.sleep(POLL_S))

    def cancel(self) -> None:
        """It ends with its network, if no senders take over."""

    def _tcp_of(self, numbers: Iterable[int]) -> list[int]:
        return [each for each in numbers if self._network.sources.records[each].is_tcp]


def _idle_request_s(testbed: AnyTestbed) -> dict[str, float]:
    """By switch, how long its master takes on average over a request when it has no other."""
    topology, dead = testbed.wiring.topology, ids_of(frozenset(testbed.broken), "controller")
    seconds = {
        each.id: 1 / each.capacity + _MESSAGES_A_REQUEST * each.delay_ms / 1e3
        for each in topology.controllers
    }
    masters = heirs(topology, set(dead)) if seconds.keys() - set(dead) else {}
    return {
        each.id: seconds[masters.get(each.controller, each.controller)]
        for each in topology.switches
    }

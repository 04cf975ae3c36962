"""Sending packets through the simulator, at their true rates."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

from control_plane.rules.labelling import LabelledFlow
from data_plane.simulator.hosts import FrameFormat, Hosts, Offer, Outcome
from data_plane.simulator.monitor import QueueMonitor
from data_plane.simulator.network import SimulatedNetwork
from p4steer.experiment.failures import fail_after
from p4steer.experiment.played import Background, Gap, Played, Progress, Simulated
from p4steer.experiment.testbed import Testbed
from p4steer.inputs.failures import Event
from topologies.model import Topology
from traffic.packets.distribution import Histogram
from traffic.packets.receiver import FROM_ETHER_TYPE, TRAIL, Tally
from traffic.packets.scaling import token_traffic
from traffic.packets.streams import Stream
from traffic.packets.true_rates import Simulation, at_true_rate, longest_request_s

_PATIENCE_S = 2.0
_LONGEST_BACKGROUND_S = 10.0


def patience_s(topology: Topology) -> float:
    """How long a controller may hold a frame before it counts as lost."""
    return _PATIENCE_S + longest_request_s(topology)


class SlotWatch:
    """What the network's clock and queues say about one slot."""

    def __init__(self, network: SimulatedNetwork) -> None:
        self._network, self._hops_before = network, network.world.packet_hops
        self._monitor = QueueMonitor(network)
        self.over = self._monitor.watch

    def result(self, simulation: Simulation, delays: Mapping[str, Histogram]) -> Simulated:
        network, queues = self._network, self._monitor.histories()
        return Simulated(
            simulation=simulation,
            packet_hops=network.world.packet_hops - self._hops_before,
            delay_ms=Histogram.of_all(delays.values()).summary(),
            flow_delays_ms={name: each.summary() for name, each in delays.items()},
            links=dict(zip(network.links, queues, strict=False)),
            middleboxes=dict(zip(network.middleboxes, queues[len(network.links) :], strict=True)),
        )


class _Flows:
    """Some flows' senders and receivers. A rejected flow sends only a few packets."""

    def __init__(
        self,
        testbed: Testbed[SimulatedNetwork],
        flows: Sequence[LabelledFlow],
        simulation: Simulation,
        seed: object,
    ) -> None:
        self._testbed, self._flows = testbed, flows
        topology, offers = testbed.wiring.topology, []
        self.frame_bytes, self.packets = dict[str, int](), 0
        for each in flows:
            flow, name = each.flow, f"{seed}/{each.flow.id}"
            traffic = (
                at_true_rate(topology, flow, simulation, name, each.decision.function_hops)
                if each.decision.accepted
                else token_traffic(topology, flow)
            )
            stream = Stream(testbed.wiring, traffic, each.last_byte, earlier=each.earlier)
            templates = [
                (sender.id, receiver.id, frame)
                for (sender, receiver), frame in zip(stream.pairs, stream.templates, strict=True)
            ]
            microflows = min(traffic.packets, simulation.microflows(flow))
            first = testbed.microflows_used[flow.identity]
            head = stream.head
            layout = FrameFormat(
                head.length, head.port_at, head.number_at, head.has_checksum, stream.ports
            )
            offers.append(
                Offer(templates, layout, traffic.packets, microflows, flow.requests, first, name)
            )
            self.frame_bytes[flow.id] = traffic.frame_bytes
            self.packets += traffic.packets
        is_even = simulation.arrivals == "even"
        self.hosts = Hosts(
            testbed.network,
            FROM_ETHER_TYPE.start,
            TRAIL.start,
            offers,
            simulation.duration_s,
            is_even,
        )
        self._patience_s = patience_s(topology)
        may_rewrite = any(each.kind == "program" for each in topology.functions)
        as_sent = testbed.middleboxes.as_sent
        testbed.network.intercept_deliveries((lambda _, f, __: as_sent(f)) if may_rewrite else None)

    async def start(self) -> None:
        """Each flow's first microflow is admitted before the others begin.

        Otherwise all of a flow would wait for that one request, and then leave in a burst. These
        first requests come at the same rate as the later ones.
        """
        requests = [each.flow.requests for each in self._flows if each.decision.accepted]
        await self._testbed.guard(self.hosts.open(len(requests) / max(1, sum(requests))))
        await self._testbed.guard(self.hosts.drain(self._patience_s))
        self.hosts.start()

    async def finish(self) -> dict[str, Outcome]:
        await self._testbed.guard(self.hosts.drain(self._patience_s))
        pairs = list(zip(self._flows, self.hosts.outcomes(), strict=True))
        self._testbed.microflows_used.update({f.flow.identity: o.opened for f, o in pairs})
        return {each.flow.id: outcome for each, outcome in pairs}

    def expect_nothing_of(self, flows: Iterable[str]) -> None:
        """The simulator sees a frame being dropped, so it never waits for one."""

    async def stop(self) -> dict[str, Tally]:
        self.hosts.stop()
        return _tallies(await self.finish())


async def play_slot(
    testbed: Testbed[SimulatedNetwork],
    flows: Sequence[LabelledFlow],
    seed: int,
    progress: Progress,
    failing: Sequence[Event],
    simulation: Simulation,
) -> Played:
    network, seconds = testbed.network, simulation.duration_s
    sending, watch = _Flows(testbed, flows, simulation, seed), SlotWatch(network)
    started_s = network.loop.time()
    progress(0, sending.packets)
    await sending.start()
    watching = watch.over(seconds, lambda: progress(sending.hosts.sent, sending.packets))
    _, failed_at = await testbed.guard(
        asyncio.gather(watching, fail_after(testbed, failing, seconds / 2))
    )
    outcomes = await sending.finish()
    elapsed_s = network.loop.time() - started_s
    delays = {
        name: Histogram(Counter(each.delays_ms), each.delay_sum_ms, *each.delay_range_ms)
        for name, each in outcomes.items()
    }
    return Played(
        bytes_per_mbps=simulation.bytes_per_mbps,
        seconds=elapsed_s,
        paced_seconds=elapsed_s,
        frame_bytes=sending.frame_bytes,
        tallies=_tallies(outcomes),
        unrecognised=network.world.unrecognised,
        setup_time=None,
        failed_at=failed_at,
        gaps={
            name: Gap(each.last_vanished_s, each.resumed_s)
            for name, each in outcomes.items()
            if each.last_vanished_s is not None
        },
        simulated=watch.result(simulation, delays),
        capture=None,
    )


@asynccontextmanager
async def in_background(
    testbed: Testbed[SimulatedNetwork], flows: Sequence[LabelledFlow], simulation: Simulation
) -> AsyncIterator[Background]:
    lasting = replace(simulation, duration_s=_LONGEST_BACKGROUND_S)
    sending = _Flows(testbed, flows, lasting, (testbed.settings.seed, testbed.network.loop.now_ps))
    await sending.start()
    try:
        yield sending
    finally:
        sending.hosts.stop()


def _tallies(outcomes: dict[str, Outcome]) -> dict[str, Tally]:
    return {
        name: Tally(
            o.sent, o.corrupted, o.duplicated, o.at_wrong_host, Counter(o.trails), o.dropped
        )
        for name, o in outcomes.items()
    }

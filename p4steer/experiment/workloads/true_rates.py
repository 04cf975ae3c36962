"""Datagrams and TCP transfers at their true rates, sent by the simulator's compiled hosts."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

from control_plane.controllers import messages
from control_plane.controllers.messages import ControllerSettings, Requests
from control_plane.rules.labelling import LabelledFlow, earlier_matches
from data_plane.simulator.limits import MOST_TRANSFERS
from data_plane.simulator.monitor import QueueMonitor
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.sources import Outcome
from p4steer.experiment.events import Timeline
from p4steer.experiment.observations import (
    Background,
    Gap,
    Observations,
    Progress,
    Simulated,
    SlotAlone,
)
from p4steer.experiment.testbed import Testbed
from p4steer.experiment.workloads.datagrams import Datagrams
from p4steer.experiment.workloads.senders import Senders, tally_of
from p4steer.experiment.workloads.workload import SHORTEST_TRIAL_S
from p4steer_base.errors import InputError
from p4steer_base.phrases import figure
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.addressing import last_bytes
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.match import TCP
from traffic.packets.distribution import Histogram
from traffic.simulation import Simulation
from traffic.synthetic.layout import head_of
from traffic.synthetic.streams import check_microflows
from traffic.synthetic.true_rates import longest_request_s
from traffic.transfers.arrivals import transfer_count, transfer_sizes
from traffic.transfers.frames import as_tcp, check_replies, connections, segment_payload

_LONGEST_BACKGROUND_S = 10.0
_SHORTEST_IDLE_S = 2.0
_OFFER_TOLERANCE = 0.005
UNFINISHED_AFTER_S = 60.0


class SlotWatch:
    """What the network's clock and queues say about one slot."""

    def __init__(self, network: SimulatedNetwork) -> None:
        self._network, self._hops_before = network, network.world.packet_hops
        self._monitor = QueueMonitor(network)
        self.over, self.histories = self._monitor.watch, self._monitor.histories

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


class TrueRates(Datagrams):
    """A flow whose transport is TCP sends transfers in place of datagrams."""

    def __init__(
        self, topology: Topology, flows: Sequence[Macroflow], simulation: Simulation
    ) -> None:
        datagrams = [each for each in flows if each.transport != "tcp"]
        super().__init__(topology, datagrams, simulation)
        self.warm_up_s = simulation.warm_up_s
        simulation.check_warm_up()
        # No datagram's microflow expires while it is in use. The extra second is for a slot's first
        # ones. A transfer that waits longer, after several timeouts, asks again.
        silence_s = max(map(simulation.longest_silence_s, datagrams), default=0)
        self._idle_timeout_s = 1 + max(_SHORTEST_IDLE_S, silence_s) + longest_request_s(topology)
        self._whole = simulation.with_warm_up

    def controller_settings(self, settings: ControllerSettings) -> ControllerSettings:
        return replace(settings, idle_timeout_s=self._idle_timeout_s, recount_expired=True)

    def admitted(self, flow: Macroflow) -> int:
        """A microflow lives about a second, and its switch looks for idle ones every second."""
        lasting_s = self._idle_timeout_s + 2
        if flow.transport == "tcp":
            seconds = min(lasting_s, self._whole.duration_s)
            return max(1, transfer_count(flow, self.simulation.load, seconds))
        return min(self._whole.microflows(flow), math.ceil(flow.requests * lasting_s))

    def check(self, wiring: Wiring, slot: Slot, accepted: Sequence[Macroflow]) -> None:
        tcp = [each for each in accepted if each.transport == "tcp"]
        if (count := sum(map(self._transfer_count, tcp))) > MOST_TRANSFERS:
            raise InputError(
                f"slot {slot.number}: would have {count:,} transfers, and the limit is "
                f"{MOST_TRANSFERS:,}; try {self.shorter}, or larger transfers"
            )
        super().check(wiring, slot, [each for each in accepted if each.transport != "tcp"])
        earlier, last_byte = earlier_matches(slot.flows), last_bytes(slot.flows)
        for flow in tcp:
            segment_payload(self.topology, flow)
            found = connections(wiring, flow, last_byte[flow.id], earlier[flow.id])
            check_replies(flow, found, slot.flows)
            sent = as_tcp(flow) if flow.match else flow
            check_microflows(wiring, sent, self.admitted(flow), earlier[flow.id], TCP)

    def frames(self, slot: Slot, flow: Macroflow) -> tuple[int, float]:
        """With the warm-up's, and with TCP's acknowledgements."""
        if flow.transport != "tcp":
            packets, frame_bytes = super().frames(slot, flow)
            return round(packets * (1 + self.simulation.warm_up_scale)), frame_bytes
        size, headers = transfer_sizes(flow).mean_bytes, head_of(as_tcp(flow)).number_at
        each = 4 + 1.5 * size / len(segment_payload(self.topology, flow))
        return round(self._transfer_count(flow) * each), headers + size / each

    async def play(
        self,
        testbed: Testbed[SimulatedNetwork],
        flows: Sequence[LabelledFlow],
        seed: int,
        progress: Progress,
        events: Timeline,
    ) -> Observations:
        network, senders = (
            testbed.network,
            Senders(testbed, flows, self.simulation, seed, bool(events)),
        )
        watch, started_s = SlotWatch(network), network.loop.time()

        def report() -> None:
            progress(min(senders.hosts.sent, senders.packets), senders.packets)

        report()
        await senders.warm_up()
        held, received_before = len(network.held), senders.received_bytes()
        senders.hosts.start()
        early_requests = await take_requests(testbed) if self.warm_up_s else {}
        await testbed.guard(asyncio.gather(watch.over(self.slot_s, report), events.unfold()))
        received = {name: n - received_before[name] for name, n in senders.received_bytes().items()}
        outcomes = await senders.finish(UNFINISHED_AFTER_S)
        own = senders.outcomes(with_warm_up=False) if self.warm_up_s else outcomes
        simulated = watch.result(self.simulation, {name: delays_of(e) for name, e in own.items()})

        def delivered_bytes(of: Mapping[str, Outcome]) -> dict[str, int]:
            return {n: e.trails.total() * senders.frame_bytes[n] for n, e in of.items()} | received

        seen = Observations(
            seconds=network.loop.time() - started_s,
            gaps={
                name: Gap(each.last_vanished_s, each.resumed_s)
                for name, each in outcomes.items()
                if each.last_vanished_s is not None
            },
            simulated=simulated,
            notes=tuple(self._off_their_rate(flows, own)),
            bytes_per_mbps=self._whole.bytes_per_mbps,
            tallies={name: tally_of(each) for name, each in outcomes.items()},
            frame_bytes=senders.frame_bytes,
            sent_bytes={name: each.sent_bytes for name, each in outcomes.items()},
            delivered_bytes=delivered_bytes(outcomes),
            microflows={name: each.opened for name, each in outcomes.items()},
            unrecognised=network.world.unrecognised,
            transfers={name: senders.transfers(name) for name in senders.tcp},
        )
        if not (self.warm_up_s or senders.tcp):
            return seen
        alone = SlotAlone(
            simulated,
            {name: replace(tally_of(each), filtered=each.filtered) for name, each in own.items()},
            {name: each.sent_bytes for name, each in own.items()},
            delivered_bytes(own),
            {name: each.opened for name, each in own.items()},
            early_requests,
            held,
        )
        return replace(seen, simulated=replace(simulated, simulation=self._whole), slot_alone=alone)

    @asynccontextmanager
    async def in_background(
        self, testbed: Testbed[SimulatedNetwork], flows: Sequence[LabelledFlow]
    ) -> AsyncIterator[Background]:
        lasting = replace(self.simulation, duration_s=_LONGEST_BACKGROUND_S, warm_up_s=0)
        seed = testbed.settings.seed, testbed.network.loop.now_ps
        senders = Senders(testbed, flows, lasting, seed, plan_may_change=True, is_background=True)
        await senders.warm_up()
        senders.hosts.start()
        try:
            yield senders
        finally:
            senders.hosts.stop()

    def trial_s(self, flows: int) -> float:
        """Each flow's first frame has been sent by the time that the others begin."""
        return SHORTEST_TRIAL_S

    def _transfer_count(self, flow: Macroflow) -> int:
        return max(1, transfer_count(flow, self.simulation.load, self._whole.duration_s))

    def _off_their_rate(
        self, flows: Sequence[LabelledFlow], outcomes: Mapping[str, Outcome]
    ) -> Iterator[str]:
        for flow in (e.flow for e in flows if e.decision.accepted and e.flow.transport != "tcp"):
            due = self.simulation.load * flow.rate_mbps
            offered = outcomes[flow.id].sent_bytes / self.simulation.bytes_per_mbps
            if abs(offered / due - 1) > _OFFER_TOLERANCE:
                yield (
                    f"flow {flow.id} sent {figure(offered, 4)} Mbit/s in place of "
                    f"{figure(due, 4)}: frames "
                    "are whole, and each microflow needs one"
                )


async def take_requests(testbed: Testbed[SimulatedNetwork]) -> Mapping[str, Requests]:
    """What the controllers have counted. They then start again from 0."""
    requests = (await testbed.read()).requests
    await testbed.ask(messages.RESET_COUNTS, None)
    return requests


def delays_of(outcome: Outcome) -> Histogram:
    return Histogram(outcome.delays_ms, outcome.delay_sum_ms, *outcome.delay_range_ms)

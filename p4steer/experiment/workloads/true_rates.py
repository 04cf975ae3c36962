"""Datagrams and TCP transfers at their true rates, sent by the simulator's compiled hosts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from control_plane.controllers.messages import ControllerSettings
from control_plane.rules.labelling import LabelledFlow, earlier_matches
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.offers import DatagramOffer, Offer, TransferOffer
from p4steer.experiment.observations import Background, Observations, Progress
from p4steer.experiment.routes import needs_hash
from p4steer.experiment.senders.flows import (
    FlowSenders,
    check_transfers,
    datagram_counts,
    drawn_transfers,
    transfers_with_warm_up,
)
from p4steer.experiment.senders.playing import (
    LONGEST_BACKGROUND_S,
    host_settings,
    in_background,
    play_slot,
)
from p4steer.experiment.testbed import AnyTestbed
from p4steer.experiment.timeline import Timeline
from p4steer.experiment.workloads.datagrams import Datagrams
from p4steer.experiment.workloads.workload import SHORTEST_TRIAL_S
from p4steer_base.phrases import figure
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.addressing import last_bytes
from traffic.flows.macroflow import Macroflow, Slot
from traffic.flows.match import TCP
from traffic.simulation import Simulation
from traffic.synthetic.layout import head_of
from traffic.synthetic.scaled_rates import token_traffic
from traffic.synthetic.streams import Stream, check_microflows
from traffic.synthetic.timetable import Surges
from traffic.synthetic.true_rates import at_true_rate, longest_request_s
from traffic.transfers.arrivals import transfer_count, transfer_sizes
from traffic.transfers.frames import as_tcp, check_replies, connections, segment_payload

_SHORTEST_IDLE_S = 2.0
_OFFER_TOLERANCE = 0.005


class TrueRates(Datagrams):
    """A flow whose transport is TCP sends transfers in place of datagrams.

    A rejected flow sends only a few datagrams, whatever its transport.
    """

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
        check_transfers(slot, tcp, self.simulation)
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
        return round(transfers_with_warm_up(flow, self.simulation) * each), headers + size / each

    async def play(
        self,
        testbed: AnyTestbed,
        flows: Sequence[LabelledFlow],
        seed: int,
        progress: Progress,
        timeline: Timeline,
    ) -> Observations:
        surges = timeline.script.factors
        senders = _senders(testbed, flows, self.simulation, seed, timeline.plan_may_change, surges)
        seen = await play_slot(testbed, senders, progress, timeline)
        steady = [each for each in flows if each.flow.id not in surges]
        return replace(seen, notes=tuple(self._off_their_rate(steady, seen)))

    async def in_background(self, testbed: AnyTestbed, flows: Sequence[LabelledFlow]) -> Background:
        """Unless it goes on from a slot, each TCP flow starts a transfer at once."""
        lasting = replace(self.simulation, duration_s=LONGEST_BACKGROUND_S, warm_up_s=0)
        seed = testbed.settings.seed, testbed.network.loop.now_ps
        at_once = testbed.network.left_running is None
        return await in_background(
            testbed, _senders(testbed, flows, lasting, seed, True, {}, at_once)
        )

    def trial_s(self, flows: int) -> float:
        """Each flow's first frame has been sent by the time that the others begin."""
        return SHORTEST_TRIAL_S

    def _off_their_rate(self, flows: Sequence[LabelledFlow], seen: Observations) -> Iterator[str]:
        for flow in (e.flow for e in flows if e.decision.accepted and e.flow.transport != "tcp"):
            due = self.simulation.load * flow.rate_mbps
            offered = seen.tallies[flow.id].sent_bytes / seen.bytes_per_mbps
            if abs(offered / due - 1) > _OFFER_TOLERANCE:
                yield (
                    f"flow {flow.id} sent {figure(offered, 4)} Mbit/s in place of "
                    f"{figure(due, 4)}: frames are whole, and each microflow needs one"
                )


def _senders(
    testbed: AnyTestbed,
    flows: Sequence[LabelledFlow],
    simulation: Simulation,
    seed: object,
    plan_may_change: bool,
    surges: Mapping[str, Surges],
    at_once: bool = False,
) -> FlowSenders:
    """Each UDP flow's first microflow is admitted before anything else begins.

    Otherwise all of a flow would wait for that one request, and then leave in a burst. These first
    requests come at the same rate as the later ones.
    """
    offers: dict[str, Offer] = {}
    for turn, each in enumerate(flows):
        flow, own_seed = each.flow, f"{seed}/{each.flow.id}"
        common: dict[str, Any] = {
            "name": flow.id * each.decision.accepted,
            "series": flow.identity,
            "by_hash": needs_hash(each, plan_may_change),
            "logged_as": testbed.connections.number_of(each),
        }
        if flow.transport == "tcp" and each.decision.accepted:
            found = connections(testbed.wiring, flow, each.last_byte, each.earlier)
            phase = (turn + 0.5) / len(flows)
            offers[flow.id] = TransferOffer(
                **common,
                templates=found.templates,
                port_at=found.port_at,
                ports=found.ports,
                replies=found.replies,
                payload=segment_payload(testbed.wiring.topology, flow, own_seed, each.splits),
                transfers=drawn_transfers(
                    flow, simulation, own_seed, phase, at_once, surges.get(flow.id, ())
                ),
            )
        else:
            common["surges"] = surges.get(flow.id, ()) if each.decision.accepted else ()
            offers[flow.id] = _datagrams(testbed.wiring, each, simulation, own_seed, common)
    udp = [e.concurrent for e in offers.values() if e.name and isinstance(e, DatagramOffer)]
    settings = replace(host_settings(testbed, simulation), opening_s=len(udp) / max(1, sum(udp)))
    return FlowSenders(Hosts(testbed.network, list(offers.values()), settings), offers, simulation)


def _datagrams(
    wiring: Wiring, each: LabelledFlow, simulation: Simulation, seed: str, common: dict[str, Any]
) -> Offer:
    if each.decision.accepted:
        traffic = at_true_rate(wiring.topology, each.flow, simulation, seed, each.splits)
    else:
        traffic = token_traffic(wiring.topology, each.flow)
    stream = Stream(wiring, traffic, each.last_byte, earlier=each.earlier)
    return DatagramOffer(
        **common,
        templates=[
            (sender.id, receiver.id, frame)
            for (sender, receiver), frame in zip(stream.pairs, stream.templates, strict=True)
        ],
        port_at=stream.head.port_at,
        ports=stream.ports,
        head_bytes=stream.head.length,
        number_at=stream.head.number_at,
        has_checksum=stream.head.has_checksum,
        seed=seed,
        **datagram_counts(each.flow, traffic.packets, simulation, each.decision.accepted),
    )

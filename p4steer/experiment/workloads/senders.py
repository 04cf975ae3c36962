"""A set of flows on the simulator's compiled hosts: what each offers, and what became of it."""

import random
from collections.abc import Iterable, Sequence
from typing import Any

from control_plane.rules.labelling import LabelledFlow
from data_plane.simulator.arrivals import start_shares
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import DatagramOffer, HostSettings, Offer, TransferOffer
from data_plane.simulator.sources import Outcome
from p4steer.experiment.observations import FlowTransfers, Transfer
from p4steer.experiment.routes import needs_hash
from p4steer.experiment.testbed import Testbed
from topologies.model import Topology
from topologies.outage import heirs, ids_of
from traffic.flows.macroflow import Macroflow
from traffic.packets.receiver import FROM_ETHER_TYPE, TRAIL, BucketCounts, Tally
from traffic.simulation import Simulation
from traffic.synthetic.scaled_rates import token_traffic
from traffic.synthetic.streams import Stream
from traffic.synthetic.true_rates import at_true_rate, longest_request_s
from traffic.transfers.arrivals import draw_size, transfer_count, transfer_sizes
from traffic.transfers.frames import connections, segment_payload

_PATIENCE_S = 2.0
_MESSAGES_A_REQUEST = 4
_PS_A_MS = PS_A_SECOND / 1e3


def patience_s(topology: Topology) -> float:
    """How long a controller may hold a frame before it counts as lost."""
    return _PATIENCE_S + longest_request_s(topology)


class Senders:
    """A rejected flow sends only a few datagrams, whatever its transport.

    In the background, while something else happens, each TCP flow starts a transfer at once.
    """

    def __init__(
        self,
        testbed: Testbed[SimulatedNetwork],
        flows: Sequence[LabelledFlow],
        simulation: Simulation,
        seed: object,
        plan_may_change: bool,
        is_background: bool = False,
    ) -> None:
        self._testbed, self._flows, self._simulation = testbed, flows, simulation
        self._plan_may_change, self._is_background = plan_may_change, is_background
        self._topology = topology = testbed.wiring.topology
        self.frame_bytes: dict[str, int] = {}
        self.packets = 0
        """About how many frames they will send."""
        self.tcp = {each.flow.id: at for at, each in enumerate(flows) if _sends_tcp(each)}
        """The place among the flows of each that has transfers."""
        offers: list[Offer] = [
            (self._transfers if _sends_tcp(each) else self._datagrams)(
                each, f"{seed}/{each.flow.id}", (at + 0.5) / len(flows)
            )
            for at, each in enumerate(flows)
        ]
        settings = HostSettings(
            simulation.duration_s,
            simulation.warm_up_s,
            simulation.arrivals,
            simulation.congestion_control,
            FROM_ETHER_TYPE.start,
            TRAIL.start,
            _idle_request_s(topology, ids_of(frozenset(testbed.broken), "controller")),
        )
        self.hosts = Hosts(testbed.network, offers, settings)
        may_rewrite = any(each.kind == "program" for each in topology.functions)
        as_sent = testbed.middleboxes.as_sent
        testbed.network.intercept_deliveries((lambda _, f, __: as_sent(f)) if may_rewrite else None)

    async def warm_up(self) -> None:
        """Each UDP flow's first microflow is admitted before anything else begins.

        Otherwise all of a flow would wait for that one request, and then leave in a burst. These
        first requests come at the same rate as the later ones.
        """
        served = (each for each in self._flows if each.decision.accepted)
        requests = [each.flow.requests for each in served if not _sends_tcp(each)]
        await self._testbed.guard(self.hosts.open(len(requests) / max(1, sum(requests))))
        await self._testbed.guard(self.hosts.drain(patience_s(self._topology)))
        await self._testbed.guard(self.hosts.warm_up())

    async def finish(self, transfers_s: float = 0.0) -> dict[str, Outcome]:
        """Wait for every frame, and so long for the transfers that still run."""
        await self._testbed.guard(self.hosts.drain(patience_s(self._topology), transfers_s))
        outcomes = self.outcomes(with_warm_up=True)
        opened = {each.flow.identity: outcomes[each.flow.id].opened for each in self._flows}
        self._testbed.microflows_used.update(opened)
        return outcomes

    def expect_nothing_of(self, flows: Iterable[str]) -> None:
        """The simulator sees a frame being dropped, so it never waits for one."""

    async def stop(self) -> dict[str, Tally]:
        self.hosts.stop()
        return {name: tally_of(each) for name, each in (await self.finish()).items()}

    def outcomes(self, with_warm_up: bool) -> dict[str, Outcome]:
        return {
            each.flow.id: self.hosts.outcome(at, with_warm_up or not each.decision.accepted)
            for at, each in enumerate(self._flows)
        }

    def received_bytes(self) -> dict[str, int]:
        """By TCP flow, the payload that has arrived so far, intact and in order."""
        rows = {name: self.hosts.transfers(at) for name, at in self.tcp.items()}
        return {name: int(each["received_bytes"].sum()) for name, each in rows.items()}

    def transfers(self, name: str) -> FlowTransfers:
        rows, replies = self.hosts.transfers(self.tcp[name]), self.hosts.replies(self.tcp[name])
        transfers = slot_transfers(self.hosts, self.tcp[name])
        ends_ps = (rows["start_ps"] + rows["completion_ps"])[rows["completion_ps"] >= 0]
        slot_end_ps = self.hosts.slot_ps + self._simulation.duration_s * PS_A_SECOND
        before, after = (
            int((rows["start_ps"] < at_ps).sum() - (ends_ps < at_ps).sum())
            for at_ps in (self.hosts.slot_ps, slot_end_ps)
        )
        timeouts, tally = int(rows["timeouts"].sum()), tally_of(replies)
        tally.filtered = replies.filtered
        return FlowTransfers(transfers, timeouts, (before, after), tally, replies.sent_bytes)

    def _datagrams(self, each: LabelledFlow, seed: str, phase: float) -> Offer:
        flow, simulation = each.flow, self._simulation
        if not each.decision.accepted:
            traffic = token_traffic(self._topology, flow)
        else:
            traffic = at_true_rate(self._topology, flow, simulation, seed, each.splits)
        counts = datagram_counts(flow, traffic.packets, simulation, each.decision.accepted)
        stream = Stream(self._testbed.wiring, traffic, each.last_byte, earlier=each.earlier)
        self.frame_bytes[flow.id] = traffic.frame_bytes
        self.packets += traffic.packets + counts["warm_up_packets"]
        return DatagramOffer(
            templates=[
                (sender.id, receiver.id, frame)
                for (sender, receiver), frame in zip(stream.pairs, stream.templates, strict=True)
            ],
            port_at=stream.head.port_at,
            ports=stream.ports,
            first_microflow=self._testbed.microflows_used[flow.identity],
            by_hash=needs_hash(each, self._plan_may_change),
            head_bytes=stream.head.length,
            number_at=stream.head.number_at,
            has_checksum=stream.head.has_checksum,
            seed=seed,
            **counts,
        )

    def _transfers(self, each: LabelledFlow, seed: str, phase: float) -> Offer:
        flow = each.flow
        transfers = drawn_transfers(flow, self._simulation, seed, phase, self._is_background)
        found = connections(self._testbed.wiring, flow, each.last_byte, each.earlier)
        payload = segment_payload(self._topology, flow, seed, each.splits)
        self.frame_bytes[flow.id] = len(found.templates[0][2]) + len(payload)
        self.packets += sum(2 + -(-size // len(payload)) for _, size in transfers)
        return TransferOffer(
            templates=found.templates,
            port_at=found.port_at,
            ports=found.ports,
            first_microflow=self._testbed.microflows_used[flow.identity],
            by_hash=needs_hash(each, self._plan_may_change),
            replies=found.replies,
            payload=payload,
            transfers=transfers,
        )


def datagram_counts(
    flow: Macroflow, packets: int, simulation: Simulation, warms_up: bool = True
) -> dict[str, Any]:
    """The fields of a DatagramOffer that count its frames and microflows."""
    early_microflows, early = max(1, round(flow.requests * simulation.warm_up_s)), 0
    if warms_up and simulation.warm_up_s:
        early = max(early_microflows, round(packets * simulation.warm_up_scale))
    return {
        "packets": packets,
        "microflows": min(packets, simulation.microflows(flow)),
        "concurrent": flow.requests,
        "warm_up_packets": early,
        "warm_up_microflows": min(early, early_microflows),
    }


def drawn_transfers(
    flow: Macroflow, simulation: Simulation, seed: str, phase: float, at_once: bool = False
) -> list[tuple[float, int]]:
    """Those of the warm-up and of the slot. The slot's first may start `at_once`."""

    def drawn(count: int, seconds: float, name: str) -> list[tuple[float, int]]:
        draw = random.Random(f"{seed}/{name}")
        shares = start_shares(simulation.arrivals, count, phase, draw)
        return [(share * seconds, draw_size(sizes, draw)) for share in shares]

    sizes = transfer_sizes(flow)
    seconds, load, warm_up_s = simulation.duration_s, simulation.load, simulation.warm_up_s
    transfers = drawn(max(1, transfer_count(flow, load, seconds)), seconds, "slot")
    if at_once:
        transfers[0] = 0.0, transfers[0][1]
    early_count = transfer_count(flow, simulation.warm_up_load or load, warm_up_s)
    early = drawn(early_count, warm_up_s, "warm-up")
    return [*((start_s - warm_up_s, size) for start_s, size in early), *transfers]


def slot_transfers(hosts: Hosts, offer: int) -> tuple[Transfer, ...]:
    """Those of a TCP offer that started in the slot."""
    rows = hosts.transfers(offer)
    columns = ("start_ps", "bytes", "completion_ps", "alone_ps", "retransmitted")
    in_slot = rows[rows["start_ps"] >= hosts.slot_ps][list(columns)].tolist()
    return tuple(
        Transfer(
            (start_ps - hosts.slot_ps) / PS_A_SECOND,
            size,
            completion_ps / _PS_A_MS if completion_ps >= 0 else None,
            max(completion_ps, 1) / max(alone_ps, 1) if alone_ps >= 0 else None,
            retransmitted,
        )
        for start_ps, size, completion_ps, alone_ps, retransmitted in in_slot
    )


def tally_of(outcome: Outcome) -> Tally:
    return Tally(
        outcome.sent,
        outcome.corrupted,
        outcome.duplicated,
        outcome.at_wrong_host,
        outcome.trails,
        outcome.dropped + outcome.randomly_lost,
        buckets=BucketCounts(*outcome.by_hash) if outcome.by_hash else None,
        randomly_lost=outcome.randomly_lost,
    )


def _sends_tcp(each: LabelledFlow) -> bool:
    return each.flow.transport == "tcp" and each.decision.accepted


def _idle_request_s(topology: Topology, dead: Iterable[str]) -> dict[str, float]:
    """By switch, how long its master takes on average over a request when it has no other."""
    seconds = {
        each.id: 1 / each.capacity + _MESSAGES_A_REQUEST * each.delay_ms / 1e3
        for each in topology.controllers
    }
    masters = heirs(topology, set(dead)) if seconds.keys() - set(dead) else {}
    return {
        each.id: seconds[masters.get(each.controller, each.controller)]
        for each in topology.switches
    }

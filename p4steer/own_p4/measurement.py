"""One slot of traffic on a user's network, and what became of it as an entry of result.json."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import QueueHistory
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings, Offer
from data_plane.simulator.records import NEVER
from data_plane.simulator.slot import play
from p4steer.experiment.observations import Observations
from p4steer.experiment.senders.flows import FlowSenders
from p4steer.own_p4.traffic import TRANSPORT_AT
from p4steer.results.completion import completion, completion_by_size, transfer_rows
from p4steer.results.documents import Document, queue_entry, timeline_of
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.distribution import rounded
from traffic.simulation import Simulation

Counts = Mapping[tuple[str, str], int]
"""By a host or a switch, and what is counted there."""

_POLL_S = 0.001


class _LabHosts(Hosts):
    """Their slot also has frames of no flow, such as a capture's."""

    on_start: Callable[[], object]

    def start(self) -> None:
        super().start()
        self.on_start()

    async def drain(self) -> None:
        await super().drain()
        while (next_ps := self.network.next_event_ps) != NEVER:
            await asyncio.sleep(_POLL_S + (next_ps - self.network.world.now_ps) / PS_A_SECOND)


async def measure(
    network: SimulatedNetwork,
    slot: Slot,
    offers: Mapping[str, Offer],
    simulation: Simulation,
    on_start: Callable[[], object],
    counts: Callable[[], Counts],
) -> Document:
    """`on_start` is called when the warm-up is over. What `counts` gives is counted from then."""
    pace = simulation.duration_s, simulation.warm_up_s, simulation.arrivals
    settings = HostSettings(*pace, simulation.congestion_control, TRANSPORT_AT)
    hosts = _LabHosts(network, list(offers.values()), settings)
    counted: dict[tuple[str, str], int] = {}

    def start() -> None:
        counted.update(counts())
        on_start()

    hosts.on_start = start
    seen = FlowSenders(hosts, offers, simulation).observed(await play(hosts))
    simulated, transfers = seen.simulated, {n: e.transfers for n, e in seen.transfers.items()}
    assert simulated is not None
    at_nodes: dict[str, Document] = {}
    for (node, what), count in counts().items():
        at_nodes.setdefault(node, {})[what] = count - counted[node, what]
    flows = [
        _flow(each, seen)
        | {"delay_ms": asdict(delay) if (delay := simulated.flow_delays_ms[each.id]) else None}
        for each in slot.flows
    ]
    measured: Document = {
        "simulation": asdict(simulation),
        "packet_hops": simulated.packet_hops,
        "delay_ms": asdict(simulated.delay_ms) if simulated.delay_ms else None,
        "flows": flows,
        "links": _links(network, simulated.queues, simulation),
        "hosts": [{"host": name} | at_nodes[name] for name in network.cabling.hosts],
        "switches": [{"switch": name} | at_nodes[name] for name in network.switches],
        "timeline": timeline_of(simulated),
    }
    if transfers:
        measured["completion"] = completion_by_size([t for e in transfers.values() for t in e])
        measured["transfers"] = transfer_rows(transfers)
    return {"slot": slot.number, "measured": measured}


def _flow(flow: Macroflow, seen: Observations) -> Document:
    tally, transfers = seen.tallies[flow.id], seen.transfers.get(flow.id)
    return {
        "id": flow.id,
        "source": flow.source,
        "destination": flow.destination,
        "transport": flow.transport or "udp",
        "sent_mbps": rounded(tally.sent_bytes / seen.bytes_per_mbps),
        "goodput_mbps": rounded(seen.goodput_mbps(flow.id)),
        "sent": tally.sent,
        "delivered": tally.delivered,
        "lost": tally.sent - tally.delivered,
        **tally.counters,
        "changed": tally.corrupted,
        "stray": tally.duplicated + tally.at_wrong_host,
        **(completion(transfers.transfers) if transfers else {}),
    }


def _links(
    network: SimulatedNetwork, histories: Sequence[QueueHistory], simulation: Simulation
) -> list[Document]:
    """Each direction that was offered a frame."""
    return [
        {
            "from": each.start.node,
            "to": each.end.node,
            "port": each.start.number,
            "capacity_mbps": each.mbps,
            "measured_mbps": rounded(mbps := queue.carried_bytes / simulation.bytes_per_mbps),
            "utilisation": rounded(mbps / each.mbps),
            **queue_entry(queue),
            "randomly_lost": queue.counters["randomly_lost"],
        }
        for each, queue in zip(network.cabling.links, histories, strict=True)
        if queue.offered_bytes or queue.carried_bytes or queue.dropped
    ]

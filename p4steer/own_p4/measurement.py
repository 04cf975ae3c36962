"""One slot of traffic on a user's network, and what became of it as rows of the tables."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import QueueHistory
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings, Offer
from data_plane.simulator.records import NEVER
from data_plane.simulator.slot import play
from p4steer.experiment.senders.flows import FlowSenders
from p4steer.own_p4.traffic import COMPARED_FROM
from p4steer.results.counts import observed_rows, queue_cells
from p4steer.results.documents import Row, Tables
from traffic.flows.macroflow import Slot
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
) -> Tables:
    """`on_start` is called when the warm-up is over. What `counts` gives is counted from then."""
    pace = simulation.duration_s, simulation.warm_up_s, simulation.arrivals
    settings = HostSettings(*pace, simulation.congestion_control, COMPARED_FROM, ecn=simulation.ecn)
    hosts = _LabHosts(network, list(offers.values()), settings)
    counted: dict[tuple[str, str], int] = {}

    def start() -> None:
        counted.update(counts())
        on_start()

    hosts.on_start = start
    seen = FlowSenders(hosts, offers, simulation).observed(played := await play(hosts))
    at_nodes: dict[str, Row] = defaultdict(dict)
    for (node, what), count in counts().items():
        at_nodes[node][what] = count - counted[node, what]
    rows = observed_rows(seen)
    for cells, flow, tally in zip(rows["flows"], slot.flows, seen.tallies.values(), strict=True):
        cells |= {"source": flow.source, "destination": flow.destination}
        cells |= {"transport": flow.transport or "udp", "lost": tally.sent - tally.delivered}
        cells |= {"changed": tally.corrupted, "stray": tally.duplicated + tally.at_wrong_host}
    return rows | {
        "links": _links(network, played.queues, simulation),
        "hosts": [{"host": name} | at_nodes[name] for name in network.cabling.hosts],
        "switches": [{"switch": name} | at_nodes[name] for name in network.switches],
    }


def _links(
    network: SimulatedNetwork, queues: Sequence[QueueHistory], simulation: Simulation
) -> list[Row]:
    """Each direction that was offered a frame."""
    return [
        {
            "from": each.start.node,
            "to": each.end.node,
            "port": each.start.number,
            "capacity_mbps": each.mbps,
            "measured_mbps": rounded(mbps := queue.carried_bytes / simulation.bytes_per_mbps),
            "utilisation": rounded(mbps / each.mbps),
            **queue_cells(queue, simulation.bytes_per_mbps),
        }
        for each, queue in zip(network.cabling.links, queues, strict=True)
        if queue.offered_bytes or queue.carried_bytes or queue.dropped
    ]

"""One slot of traffic on a user's network, and what became of it as an entry of result.json."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import QueueHistory
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings, Offer
from data_plane.simulator.records import NEVER
from data_plane.simulator.sources import Outcome
from p4steer.experiment.observations import Transfer
from p4steer.experiment.workloads.senders import slot_transfers
from p4steer.experiment.workloads.true_rates import UNFINISHED_AFTER_S, SlotWatch, delays_of
from p4steer.own_p4.traffic import TRANSPORT_AT
from p4steer.results.completion import completion, completion_by_size, transfer_rows
from p4steer.results.documents import Document, queue_entry, timeline_of
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.distribution import rounded
from traffic.simulation import Simulation

Counts = Mapping[tuple[str, str], int]
"""By a host or a switch, and what is counted there."""

_POLL_S = 0.001


async def measure(
    network: SimulatedNetwork,
    slot: Slot,
    offers: Sequence[Offer],
    simulation: Simulation,
    on_start: Callable[[], object],
    counts: Callable[[], Counts],
) -> Document:
    """`on_start` is called when the warm-up is over. What `counts` gives is counted from then."""
    arrivals, control = simulation.arrivals, simulation.congestion_control
    settings = HostSettings(
        simulation.duration_s, simulation.warm_up_s, arrivals, control, TRANSPORT_AT
    )
    hosts = Hosts(network, offers, settings)
    tcp = {flow.id: at for at, flow in enumerate(slot.flows) if flow.transport == "tcp"}

    def received_bytes() -> Counter[str]:
        return Counter(
            {n: int(hosts.transfers(at)["received_bytes"].sum()) for n, at in tcp.items()}
        )

    watch = SlotWatch(network)
    await hosts.warm_up()
    counted, received = counts(), received_bytes()
    hosts.start()
    on_start()
    await watch.over(simulation.duration_s, lambda: None)
    received = received_bytes() - received
    await hosts.drain(0, UNFINISHED_AFTER_S)
    while (next_ps := network.next_event_ps) != NEVER:
        await asyncio.sleep(_POLL_S + (next_ps - network.world.now_ps) / PS_A_SECOND)

    outcomes = {e.id: hosts.outcome(at, with_warm_up=False) for at, e in enumerate(slot.flows)}
    seen = watch.result(simulation, {name: delays_of(each) for name, each in outcomes.items()})
    transfers = {name: slot_transfers(hosts, at) for name, at in tcp.items()}
    at_nodes: dict[str, Document] = {}
    for (node, what), count in counts().items():
        at_nodes.setdefault(node, {})[what] = count - counted[node, what]
    flows = [
        _flow(each, outcomes[each.id], simulation, received[each.id], transfers.get(each.id))
        | {"delay_ms": asdict(delay) if (delay := seen.flow_delays_ms[each.id]) else None}
        for each in slot.flows
    ]
    measured: Document = {
        "simulation": asdict(simulation),
        "packet_hops": seen.packet_hops,
        "delay_ms": asdict(seen.delay_ms) if seen.delay_ms else None,
        "flows": flows,
        "links": _links(network, watch.histories(), simulation),
        "hosts": [{"host": name} | at_nodes[name] for name in network.cabling.hosts],
        "switches": [{"switch": name} | at_nodes[name] for name in network.switches],
        "timeline": timeline_of(seen),
    }
    if transfers:
        measured["completion"] = completion_by_size([t for e in transfers.values() for t in e])
        measured["transfers"] = transfer_rows(transfers)
    return {"slot": slot.number, "measured": measured}


def _flow(
    flow: Macroflow,
    outcome: Outcome,
    simulation: Simulation,
    received_bytes: int,
    transfers: Sequence[Transfer] | None,
) -> Document:
    """A TCP flow's goodput is the payload that arrived in the slot, and a UDP flow's its frames."""
    delivered = outcome.trails.total()
    if transfers is None:
        received_bytes = delivered * outcome.sent_bytes // max(1, outcome.sent)
    return {
        "id": flow.id,
        "source": flow.source,
        "destination": flow.destination,
        "transport": flow.transport or "udp",
        "sent_mbps": rounded(outcome.sent_bytes / simulation.bytes_per_mbps),
        "goodput_mbps": rounded(received_bytes / simulation.bytes_per_mbps),
        "sent": outcome.sent,
        "delivered": delivered,
        "lost": outcome.sent - delivered,
        "dropped": outcome.dropped,
        "randomly_lost": outcome.randomly_lost,
        "changed": outcome.corrupted,
        "stray": outcome.duplicated + outcome.at_wrong_host,
        **(completion(transfers) if transfers is not None else {}),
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
            "randomly_lost": queue.randomly_lost,
        }
        for each, queue in zip(network.cabling.links, histories, strict=True)
        if queue.offered_bytes or queue.carried_bytes or queue.dropped
    ]

"""One slot of traffic on a user's network, and what became of it as rows of the tables."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.history import QueueHistory
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.network import SimulatedNetwork
from data_plane.simulator.offers import HostSettings, Offer
from data_plane.simulator.slot import play
from p4steer.experiment.senders.flows import FlowSenders
from p4steer.inputs.failures import Event, TimedEvent
from p4steer.own_p4.agenda import Agenda
from p4steer.own_p4.failures import Failures
from p4steer.own_p4.hosts import LabHosts
from p4steer.own_p4.switch import P4Switch
from p4steer.own_p4.tracing import Tracer
from p4steer.own_p4.traffic import COMPARED_FROM
from p4steer.results.counts import observed_rows, queue_cells
from p4steer.results.documents import Row, Tables
from traffic.flows.macroflow import Slot
from traffic.packets.distribution import rounded
from traffic.simulation import Simulation

TimedFrames = Sequence[tuple[int, str, bytes]]
"""Picoseconds from a slot's start, a host, and what it sends then."""


class _SlotHosts(Hosts):
    """Their slot also has frames of no flow, such as a capture's."""

    on_start: Callable[[], object]
    agenda: Agenda

    def start(self) -> None:
        super().start()
        self.on_start()

    async def drain(self) -> None:
        await super().drain()
        for until_ps in self.agenda.until_quiet():
            await asyncio.sleep((until_ps - self.network.world.now_ps) / PS_A_SECOND)


@dataclass(frozen=True)
class Bench:
    """The parts of a P4Network that run and watch its traffic."""

    network: SimulatedNetwork
    agenda: Agenda
    switches: Mapping[str, P4Switch]
    hosts: LabHosts
    tracer: Tracer
    failures: Failures

    async def measure(
        self,
        slot: Slot,
        offers: Mapping[str, Offer],
        frames: TimedFrames,
        simulation: Simulation,
        events: Sequence[TimedEvent],
        traced: int,
    ) -> Tables:
        """The first so many packets of each flow, and of each host's `frames`, are `traced`."""
        network = self.network
        pace = (simulation.duration_s, simulation.warm_up_s, simulation.arrivals)
        settings = HostSettings(
            *pace,
            simulation.congestion_control,
            COMPARED_FROM,
            patience_s=self.agenda.delay_ps / PS_A_SECOND,
            ecn=simulation.ecn,
            rack_tlp=not simulation.no_rack_tlp,
        )
        hosts = _SlotHosts(network, list(offers.values()), settings)
        counted: dict[tuple[str, str], int] = {}
        stories: dict[str, list[list[Row]]] = defaultdict(list)

        def start() -> None:
            counted.update(self._counts())
            self.tracer.explain_losses()
            for after_ps, host, frame in sorted(frames, key=itemgetter(0)):
                due_ps, number = network.world.now_ps + after_ps, 0
                if len(own := stories[f"--send {host}"]) < traced:
                    number, story = self.tracer.begin(host, due_ps)
                    own.append(story)
                self.hosts.send(host, frame, due_ps, "send", number)

        self.tracer.forget()
        self.failures.happened.clear()
        hosts.on_start, hosts.agenda, network.world.followed = start, self.agenda, traced
        played = await play(hosts, partial(self.failures.unfold, events))
        seen = FlowSenders(hosts, offers, simulation).observed(played)
        at_nodes: dict[str, Row] = defaultdict(dict)
        for (node, what), count in self._counts().items():
            at_nodes[node][what] = count - counted[node, what]
        rows, start_s = observed_rows(seen), hosts.steps.start_ps / PS_A_SECOND
        for cells, flow, tally in zip(
            rows["flows"], slot.flows, seen.tallies.values(), strict=True
        ):
            cells |= {"source": flow.source, "destination": flow.destination}
            cells |= {"transport": flow.transport or "udp", "lost": tally.sent - tally.delivered}
            cells |= {"changed": tally.corrupted, "stray": tally.duplicated + tally.at_wrong_host}
        for flow, place in zip(slot.flows, hosts.places, strict=True):
            stories[flow.id] = self.tracer.stories_of(hosts.numbers[place], flow.source)
        return rows | {
            "links": _links(network, played.queues, simulation),
            "hosts": [{"host": name} | at_nodes[name] for name in network.cabling.hosts],
            "switches": [
                {"switch": e} | at_nodes[e] | self.tracer.causes(e) for e in self.switches
            ],
            "events": [_event(time_s - start_s, each) for time_s, each in self.failures.happened],
            "traces": [
                {"flow": name, "packet": number}
                | row
                | {"time_s": round(row["time_s"] - start_s, 12)}
                for name, some in stories.items()
                for number, story in enumerate(some, 1)
                for row in story
            ],
        }

    def _counts(self) -> dict[tuple[str, str], int]:
        """So far, by a host or a switch and what is counted there."""
        hosts = self.network.cabling.hosts
        counts = {(h, k): self.hosts.counts[h, k] for h in hosts for k in ("sent", "received")}
        counts |= {(name, "unsent"): self.network.nodes[name].unsent for name in hosts}
        for name, switch in self.switches.items():
            record = self.network.nodes[name]
            own = {"dropped": record.dropped, "unsent": record.unsent} | switch.counts
            counts |= {(name, what): count for what, count in own.items()}
        return counts


def _event(time_s: float, event: Event) -> Row:
    kind = "repair" if event.action == "repair" else "failure"
    cells = {"time_s": round(time_s, 9), "kind": kind, "what": str(event)}
    return cells | {"settled_s": None, "undone": False}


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

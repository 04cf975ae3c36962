"""How much a run will ask of the simulator, worked out before it starts."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

import networkx as nx

from data_plane.simulator import limits
from p4steer.inputs.scenario import Scenario
from topologies.errors import InputError, warn
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.true_rates import Simulation, at_true_rate, longest_request_s
from traffic.packets.user_traffic import Capture, shares

Routes = Mapping[Macroflow, Sequence[str]]

# The first takes minutes, and the second more than a day.
_MANY_HOPS, _MOST_HOPS = 1e9, 1e12
_MANY_BYTES = 1e9
# Python sends and checks the packets of a capture, so these take minutes too.
_MANY_CAPTURED_PACKETS = 2e6
_PCAP_RECORD_BYTES = 16
_SHORTEST_IDLE_S = 2.0


class SimulatedLoad:
    """Adds up the slots. Until a slot has been planned, its flows count with shortest paths."""

    def __init__(
        self,
        scenario: Scenario,
        simulation: Simulation,
        captures: Path | None,
        traffic: Capture | None = None,
    ) -> None:
        """`captures` is the folder that captures will be saved in, if there are to be any.

        With `traffic`, each slot sends that in place of generated frames.
        """
        self._traffic, self._packets = traffic, 0.0
        self._shares: dict[int, dict[str, tuple[int, int]]] = {}
        self._shorter = "a shorter capture" if traffic else "a shorter --duration"
        self._scenario, self._simulation, self._captures = scenario, simulation, captures
        self._hops = self._captured_bytes = self._most_in_flight = 0.0
        graph, links = scenario.topology.graph, scenario.topology.links
        self._paths_from = cache(lambda switch: nx.single_source_shortest_path(graph, switch))
        self._delays_ms = {frozenset((link.a, link.b)): link.delay_ms for link in links}

    @cached_property
    def idle_timeout_s(self) -> float:
        """No microflow expires while it is in use. The extra second is for a slot's first ones."""
        silence_s = max(map(self._simulation.longest_silence_s, self._scenario.flows), default=0)
        return 1 + max(_SHORTEST_IDLE_S, silence_s) + longest_request_s(self._scenario.topology)

    def admitted(self, flow: Macroflow) -> int:
        """A microflow lives about a second, and its switch looks for idle ones every second."""
        if self._traffic:
            return flow.requests
        lasting = math.ceil(flow.requests * (self.idle_timeout_s + 2))
        return min(self._simulation.microflows(flow), lasting)

    def is_small(self, slot: Slot) -> bool:
        """Whether no plan for the slot is needed to see that it gives no cause for concern."""
        hops, captured_bytes, in_flight = self._size(slot, self._shortest(slot))
        memory = in_flight * limits.BUFFER_BYTES
        return hops < _MANY_HOPS / 10 and max(captured_bytes, memory) < _MANY_BYTES / 10

    def add(self, slot: Slot, routes: Routes | None) -> None:
        """`routes` are those of the accepted flows, if the slot has been planned."""
        self._packets += self._traffic.packets if self._traffic else 0
        for flow in routes or ():
            packets, _ = self._frames(slot, flow)
            if packets > limits.MOST_FRAMES_A_FLOW:
                raise InputError(
                    f"{flow.place}: would send {packets:,} frames, and the simulator numbers at "
                    f"most {limits.MOST_FRAMES_A_FLOW:,} a slot; try {self._shorter}"
                )
        hops, captured_bytes, in_flight = self._size(
            slot, self._shortest(slot) if routes is None else routes
        )
        self._hops += hops
        self._captured_bytes += captured_bytes
        self._most_in_flight = max(self._most_in_flight, in_flight)

    def check_total(self) -> None:
        """Raise an InputError for a run that could not end well, and warn of one that is large."""
        hops = f"this run has about {self._hops:.2g} packet-hops"
        memory = self._most_in_flight * limits.BUFFER_BYTES
        in_flight = (
            f"about {self._most_in_flight:,.0f} frames will be on the links at once, "
            f"which takes {memory / 1e9:.1f} GB"
        )
        captures = f"its captures will take about {self._captured_bytes / 1e9:.1f} GB"
        problems = list(self._time_problems())
        if self._hops > _MOST_HOPS:
            problems.append(f"{hops}, which would take days; try {self._shorter}, or fewer --slots")
        if self._most_in_flight > limits.MOST_FRAMES:
            problems.append(f"{in_flight}; the limit is {limits.MOST_FRAMES:,}")
        if self._captures and self._captured_bytes > (room := _room_for(self._captures)):
            problems.append(
                f"{captures}, and the disk has room for {room / 1e9:.1f} GB; "
                f"try {self._shorter}, or leave out --pcap"
            )
        if problems:
            raise InputError(*problems)
        for is_large, message in (
            (self._hops > _MANY_HOPS, f"{hops}, and will take minutes or more"),
            (
                self._packets > _MANY_CAPTURED_PACKETS,
                f"this run sends {self._packets:,.0f} captured packets, which takes minutes",
            ),
            (memory > _MANY_BYTES, in_flight),
            (self._captured_bytes > _MANY_BYTES, captures),
        ):
            if is_large:
                warn(f"{message}; {self._shorter} makes it smaller")

    def _time_problems(self) -> Iterator[str]:
        topology = self._scenario.topology
        if len(self._scenario.slots) * self._simulation.duration_s > limits.LONGEST_RUN_S:
            yield f"the slots add up to over {limits.LONGEST_RUN_S:g} virtual seconds"
        queues = [(f"link {e.a} to {e.b}", e.capacity_mbps, e.queue_bytes) for e in topology.links]
        queues += [
            (f"the middlebox at {each.id}", box.capacity_mbps, box.queue_bytes)
            for each in topology.switches
            if (box := each.middlebox)
        ]
        for name, mbps, queue_bytes in queues:
            if 8 * (queue_bytes + limits.BUFFER_BYTES) / (mbps * 1e6) > limits.LONGEST_QUEUE_S:
                yield f"{name} is too slow to simulate: its queue would take days to empty"

    def _shortest(self, slot: Slot) -> Routes:
        return {f: self._paths_from(f.source).get(f.destination, ()) for f in slot.flows}

    def _frames(self, slot: Slot, flow: Macroflow) -> tuple[int, float]:
        """How many frames the flow sends, and their mean length."""
        if self._traffic:
            if slot.number not in self._shares:
                self._shares = {slot.number: shares(self._traffic, slot.flows)}
            packets, size = self._shares[slot.number][flow.id]
            return packets, size / max(1, packets)
        traffic = at_true_rate(self._scenario.topology, flow, self._simulation)
        return traffic.packets, traffic.frame_bytes

    def _size(self, slot: Slot, routes: Routes) -> tuple[float, float, float]:
        """Packet-hops, captured bytes, and the frames that are on the links at any one time."""
        simulation, hops, captured_bytes, in_flight = self._simulation, 0.0, 0.0, 0.0
        for flow, route in routes.items():
            packets, frame_bytes = self._frames(slot, flow)
            links = list(pairwise(route))
            hops += packets * len(route)
            if self._captures:  # About half of a route lies after its middlebox.
                size = frame_bytes * (1 + flow.ratio) / 2 + _PCAP_RECORD_BYTES
                captured_bytes += packets * len(links) * size
            delay_s = sum(self._delays_ms[frozenset(ends)] for ends in links) / 1e3
            in_flight += packets * min(1.0, delay_s / simulation.duration_s)
        return hops, captured_bytes, in_flight


def _room_for(folder: Path) -> float:
    """Captures are written to a temporary folder, and copied beside their last copy to be saved."""
    existing = next(
        each for each in (folder.absolute(), *folder.absolute().parents) if each.exists()
    )
    return min(shutil.disk_usage(each).free for each in (existing, tempfile.gettempdir())) / 3

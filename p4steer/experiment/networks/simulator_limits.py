"""How much a run will ask of the simulator, worked out before it starts."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path

import networkx as nx

from data_plane.simulator import limits
from p4steer.experiment.networks.network import Routes
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError, warn
from traffic.flows.macroflow import Slot

# The first takes minutes, and the second more than a day.
_MANY_HOPS, _MOST_HOPS = 1e9, 1e12
_MANY_BYTES = 1e9
# Python sends and checks the packets of a capture, so these take minutes too.
_MANY_CAPTURED_PACKETS = 2e6
_PCAP_RECORD_BYTES = 16


def check_size(
    scenario: Scenario, workload: Workload, routes: Callable[[Slot], Routes], captures: Path | None
) -> None:
    """`routes` plans a slot, and `captures` is the folder for them if there are to be any."""
    size = _Size(scenario, workload, captures)
    for slot in scenario.slots:
        size.add(slot, routes)
    size.check_total()


class _Size:
    """Adds up the slots. One that is plainly small counts with shortest paths, unplanned."""

    def __init__(self, scenario: Scenario, workload: Workload, captures: Path | None) -> None:
        self._scenario, self._workload, self._captures = scenario, workload, captures
        self._packets = len(scenario.slots) * workload.captured_packets
        self._shorter, self._sending_s = workload.shorter, workload.warm_up_s + workload.slot_s
        self._hops = self._captured_bytes = self._most_in_flight = 0.0
        graph = scenario.topology.graph
        self._paths_from = cache(lambda switch: nx.single_source_shortest_path(graph, switch))

    def add(self, slot: Slot, planned: Callable[[Slot], Routes]) -> None:
        shortest = {f: self._paths_from(f.source).get(f.destination, ()) for f in slot.flows}
        hops, captured_bytes, in_flight = self._size(slot, shortest)
        memory = max(captured_bytes, in_flight * limits.BUFFER_BYTES)
        if hops >= _MANY_HOPS / 10 or memory >= _MANY_BYTES / 10:
            for flow in (routes := planned(slot)):
                if (packets := self._workload.frames(slot, flow)[0]) > limits.MOST_FRAMES_A_FLOW:
                    raise InputError(
                        f"{flow.place}: would send {packets:,} frames, and the simulator numbers "
                        f"at most {limits.MOST_FRAMES_A_FLOW:,} a slot; try {self._shorter}"
                    )
            hops, captured_bytes, in_flight = self._size(slot, routes)
        self._hops += hops
        self._captured_bytes += captured_bytes
        self._most_in_flight = max(self._most_in_flight, in_flight)

    def check_total(self) -> None:
        """Raise an InputError for a run that could not end well, and warn of one that is large."""
        hops = f"this run has about {float(f'{self._hops:.2g}'):,.0f} packet-hops"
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
        if len(self._scenario.slots) * self._sending_s > limits.LONGEST_RUN_S:
            yield f"the slots add up to over {limits.LONGEST_RUN_S:,.0f} virtual seconds"
        queues = [(f"link {e.a} to {e.b}", e.capacity_mbps, e.queue_bytes) for e in topology.links]
        queues += [
            (f"the middlebox at {each.id}", box.capacity_mbps, box.queue_bytes)
            for each in topology.switches
            if (box := each.middlebox)
        ]
        for name, mbps, queue_bytes in queues:
            if 8 * (queue_bytes + limits.BUFFER_BYTES) / (mbps * 1e6) > limits.LONGEST_QUEUE_S:
                yield f"{name} is too slow to simulate: its queue would take days to empty"

    def _size(self, slot: Slot, routes: Routes) -> tuple[float, float, float]:
        """Packet-hops, captured bytes, and the frames that are on the links at any one time."""
        hops = captured_bytes = in_flight = 0.0
        for flow, route in routes.items():
            packets, frame_bytes = self._workload.frames(slot, flow)
            links = list(pairwise(route))
            hops += packets * len(route)
            if self._captures:  # About half of a route lies after its middlebox.
                size = frame_bytes * (1 + flow.ratio) / 2 + _PCAP_RECORD_BYTES
                captured_bytes += packets * len(links) * size
            delay_s = sum(self._scenario.topology.delay_ms[ends] for ends in links) / 1e3
            in_flight += packets * min(1.0, delay_s / self._sending_s)
        return hops, captured_bytes, in_flight


def _room_for(folder: Path) -> float:
    """Captures are written to a temporary folder, and copied beside their last copy to be saved."""
    existing = next(
        each for each in (folder.absolute(), *folder.absolute().parents) if each.exists()
    )
    return min(shutil.disk_usage(each).free for each in (existing, tempfile.gettempdir())) / 3

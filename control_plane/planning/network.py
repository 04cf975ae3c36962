"""A topology with its parts numbered, which is the form that the searches work on."""

from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from topologies.model import Topology
from traffic.macroflow import Macroflow


@dataclass(frozen=True)
class Walk:
    """A route, or its beginning, as switch numbers; with the middlebox's hop if it has one."""

    switches: tuple[int, ...]
    middlebox_hop: int | None = None


class Network:
    """Switches, controllers and arcs (the directions of links), each numbered from 0."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.names = list(topology.switch)
        self.number = {name: number for number, name in enumerate(self.names)}
        controllers = {each.id: number for number, each in enumerate(topology.controllers)}
        self.master = [controllers[switch.controller] for switch in topology.switches]
        self.arcs = [(self.number[a], self.number[b]) for a, b in topology.capacity_mbps]
        self.arc = {ends: arc for arc, ends in enumerate(self.arcs)}
        self.leaving: list[list[tuple[int, int]]] = [[] for _ in self.names]
        """For each switch, its (neighbour, arc) pairs."""
        for arc, (tail, head) in enumerate(self.arcs):
            self.leaving[tail].append((head, arc))
        self.link_mbps = list(topology.capacity_mbps.values())
        self.rules = [switch.rules for switch in topology.switches]
        self.middlebox_mbps = [
            switch.middlebox.capacity_mbps if switch.middlebox else 0.0
            for switch in topology.switches
        ]
        self.requests = [controller.capacity for controller in topology.controllers]
        self._hops: dict[int, NDArray[np.float64]] = {}
        self._capable: dict[tuple[str, ...], list[int]] = {}

    def hops(self, switch: int) -> NDArray[np.float64]:
        """The shortest-path hops between `switch` and every switch; infinite with no path."""
        if switch not in self._hops:
            found = nx.single_source_shortest_path_length(self.topology.graph, self.names[switch])
            self._hops[switch] = np.array([found.get(name, np.inf) for name in self.names], float)
        return self._hops[switch]

    def capable(self, chain: tuple[str, ...]) -> list[int]:
        """The switches whose middlebox has the whole of a non-empty chain."""
        if chain not in self._capable:
            self._capable[chain] = [
                number
                for number, switch in enumerate(self.topology.switches)
                if chain and switch.middlebox and switch.middlebox.serves(chain)
            ]
        return self._capable[chain]

    def ends(self, flow: Macroflow) -> tuple[int, int]:
        return self.number[flow.source], self.number[flow.destination]

    def within_stretch(self, flow: Macroflow, stretch: float) -> NDArray[np.bool_]:
        """For each switch, whether the flow may report there."""
        source, destination = self.ends(flow)
        detour = self.hops(source) + self.hops(destination)
        limit = (1 + stretch) * float(detour[source]) + 1e-9
        return np.isfinite(detour) & (detour <= limit)


@lru_cache(maxsize=4)
def network_of(topology: Topology) -> Network:
    """The numbered form, kept between slots for the distances that it has worked out."""
    return Network(topology)

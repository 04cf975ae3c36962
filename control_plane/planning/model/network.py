"""A topology with its parts numbered, which is the form that the searches work on."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from control_plane.planning.model.plan import TOLERANCE
from topologies.model import Topology
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class Walk:
    """A route, or its beginning, as switch numbers; with its middleboxes' hops as in Decision."""

    switches: tuple[int, ...]
    middlebox_hop: int | None = None
    function_hops: tuple[int, ...] = ()

    def layer_after(self, hop: int) -> int:
        """The layer that the flow is in when it leaves `hop`; see Layers."""
        if self.function_hops:
            return bisect_right(self.function_hops, hop)
        return int(self.middlebox_hop is not None and hop >= self.middlebox_hop)


@dataclass(frozen=True)
class Layers:
    """The copies of the network that a flow passes through, one for each state of its chain.

    A whole chain has two, before and after its middlebox. A split chain has one more than it has
    functions, and the flow is in layer k when it has had k of them. `ratios` are its rate in each.
    `turns[i, j]` are the switches whose middlebox can take it from layer i to layer j in one visit.
    """

    ratios: tuple[float, ...]
    turns: dict[tuple[int, int], list[int]]

    @property
    def last(self) -> int:
        return len(self.ratios) - 1

    def walk(self, nodes: Sequence[tuple[int, int]], prefix: Walk) -> Walk:
        """`prefix`, continued along (layer, switch) pairs. The first pair is where it ends."""
        switches, hops = list(prefix.switches), list[int]()
        for (last_layer, _), (layer, switch) in pairwise(nodes):
            if layer == last_layer:
                switches.append(switch)
            else:
                hops += [len(switches) - 1] * (layer - last_layer)
        first = hops[0] if hops else prefix.middlebox_hop
        return Walk(tuple(switches), first, tuple(hops) if self.last > 1 else ())


class IndexedTopology:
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
        self.ends_by_tail = sorted(topology.capacity_mbps, key=lambda ends: self.number[ends[0]])
        """The names of each arc's ends, in the order of `leaving`, which is `joint`'s order."""
        self.link_mbps = list(topology.capacity_mbps.values())
        self.link_delay_ms = [topology.delay_ms[ends] for ends in topology.capacity_mbps]
        self.rules = [switch.rules for switch in topology.switches]
        self.middlebox_mbps = [
            switch.middlebox.capacity_mbps if switch.middlebox else 0.0
            for switch in topology.switches
        ]
        self.requests = [controller.capacity for controller in topology.controllers]
        self._capable: dict[tuple[str, ...], list[int]] = {}

    @cached_property
    def all_hops(self) -> NDArray[np.float64]:
        """The shortest-path hops between every two switches; infinite with no path."""
        return self.distances(np.ones(len(self.arcs)))

    def hops(self, switch: int) -> NDArray[np.float64]:
        return self.all_hops[switch, :]

    @cached_property
    def all_delays_ms(self) -> NDArray[np.float64]:
        """The least delay between every two switches; infinite with no path."""
        return self.distances(np.array(self.link_delay_ms, float))

    def delays_to_go_ms(self, layers: Layers, destination: int) -> NDArray[np.float64]:
        """By layer and switch, the least delay through the rest of a chain to the destination."""
        delays = self.all_delays_ms
        to_go = np.full((layers.last + 1, len(self.names)), np.inf)
        to_go[layers.last] = delays[destination]
        for (layer, later), at in reversed(layers.turns.items()):
            onward = (delays[at] + to_go[later, at, None]).min(axis=0, initial=np.inf)
            np.minimum(to_go[layer], onward, out=to_go[layer])
        return to_go

    def least_delay_ms(self, flow: Macroflow, split_chains: bool = False) -> float:
        """Of any route for the flow, however full."""
        source, destination = self.ends(flow)
        to_go = self.delays_to_go_ms(self.layers(flow, split_chains), destination)
        return float(to_go[0 if flow.chain else -1, source])

    def delay_ms(self, switches: Sequence[int]) -> float:
        return math.fsum(self.link_delay_ms[self.arc[ends]] for ends in pairwise(switches))

    def distances(self, lengths: NDArray[np.float64]) -> NDArray[np.float64]:
        """The shortest distance from every switch to every other, given each arc's length."""
        tails, heads = np.array(self.arcs, np.int32).reshape(-1, 2).T
        return dijkstra(csr_array((lengths, (tails, heads)), (len(self.names),) * 2))

    @cached_property
    def widths(self) -> NDArray[np.float64]:
        """Between every two switches, the capacity of the narrowest link on the widest path."""
        widths = np.diag(np.full(len(self.names), np.inf))
        group = np.arange(len(self.names))
        for arc in sorted(range(len(self.arcs)), key=lambda arc: -self.link_mbps[arc]):
            one, other = (np.flatnonzero(group == group[end]) for end in self.arcs[arc])
            if one[0] != other[0]:
                widths[np.ix_(one, other)] = widths[np.ix_(other, one)] = self.link_mbps[arc]
                group[other] = group[one[0]]
        return widths

    def capable(self, chain: tuple[str, ...]) -> list[int]:
        """The switches whose middlebox has the whole of a non-empty chain."""
        if chain not in self._capable:
            self._capable[chain] = [
                number
                for number, switch in enumerate(self.topology.switches)
                if chain and switch.middlebox and switch.middlebox.serves(chain)
            ]
        return self._capable[chain]

    def layers(self, flow: Macroflow, split_chains: bool = False) -> Layers:
        chain = flow.chain
        if not split_chains or len(chain) < 2:
            return Layers((1.0, flow.ratio), {(0, 1): self.capable(chain)})
        pairs = combinations(range(len(chain) + 1), 2)
        turns = {(i, j): switches for i, j in pairs if (switches := self.capable(chain[i:j]))}
        return Layers(ratios_along(self.topology, flow), turns)

    def ends(self, flow: Macroflow) -> tuple[int, int]:
        return self.number[flow.source], self.number[flow.destination]

    def within_stretch(self, flow: Macroflow, stretch: float) -> NDArray[np.bool_]:
        """For each switch, whether the flow may report there."""
        source, destination = self.ends(flow)
        detour = self.hops(source) + self.hops(destination)
        limit = (1 + stretch) * float(detour[source]) + 1e-9
        return np.isfinite(detour) & (detour <= limit)


def allowed_delay_ms(flow: Macroflow) -> float:
    """The flow's delay limit for a search, with room for the rounding of a sum."""
    return math.inf if flow.max_delay_ms is None else flow.max_delay_ms * (1 + TOLERANCE / 2)


@lru_cache(maxsize=4)
def network_of(topology: Topology) -> IndexedTopology:
    """The numbered form, kept between slots for the distances that it has worked out."""
    return IndexedTopology(topology)

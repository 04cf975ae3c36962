"""The network of the JTMSR problem: switches, links, middleboxes and controllers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import networkx as nx

FunctionKind = str
"""A row of `topologies.functions.KINDS`."""
TunnelProtocol = Literal["vxlan", "geneve", "gre"]
Codec = Literal["deflate", "zstd"]
TUNNEL_OVERHEAD_BYTES = {"vxlan": 50, "geneve": 50, "gre": 24}
QUEUE_BYTES = 150_000


@dataclass(frozen=True)
class Function:
    """A middlebox function, which multiplies a frame's size by `ratio` or adds `overhead_bytes`.

    A tunnel may follow a standard `protocol`, and a compressor use a real `codec`. A program is a
    `python` function, perhaps with an `undo`, or a `command`; their paths start from `folder`.
    """

    id: str
    kind: FunctionKind
    ratio: float = 1.0
    overhead_bytes: int = 0
    protocol: TunnelProtocol | None = None
    codec: Codec | None = None
    python: str | None = None
    undo: str | None = None
    command: tuple[str, ...] = ()
    folder: str | None = None

    @property
    def is_attached(self) -> bool:
        """Whether it runs on a switch's port, not in its pipeline. Its ratio is then a guess."""
        return bool(self.codec or self.kind == "program")

    @property
    def has_attached_undo(self) -> bool:
        return bool(self.codec or self.undo)


@dataclass(frozen=True)
class Middlebox:
    capacity_mbps: float
    functions: tuple[str, ...]
    queue_bytes: int = QUEUE_BYTES

    def serves(self, chain: tuple[str, ...]) -> bool:
        return all(function in self.functions for function in chain)


@dataclass(frozen=True)
class Controller:
    """A local controller, which serves `capacity` (α) flow requests a second.

    A message between it and one of its switches takes `delay_ms` on the simulator.
    """

    id: str
    capacity: float
    delay_ms: float = 0.0


@dataclass(frozen=True)
class Switch:
    """A switch with its master controller and its rule budget (T)."""

    id: str
    controller: str
    rules: int
    middlebox: Middlebox | None = None
    position: tuple[float, float] | None = None
    """Where the report draws it, such as its longitude and latitude."""


@dataclass(frozen=True)
class Link:
    """A full-duplex link, with `capacity_mbps` in each direction.

    Only the simulator uses its propagation delay, and the queue that each direction has.
    """

    a: str
    b: str
    capacity_mbps: float
    delay_ms: float = 0.0
    queue_bytes: int = QUEUE_BYTES


@dataclass(frozen=True)
class Host:
    """`addresses` are the user's own, each with the length of its prefix."""

    id: str
    switch: str
    addresses: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workload:
    """The inclusive ranges that a slot's macroflows are drawn from.

    Without `rate_mbps`, a macroflow carries 1 Mbit/s a request.
    """

    flows: tuple[int, int]
    requests: tuple[int, int]
    rules: tuple[int, int]
    rate_mbps: tuple[float, float] | None = None


@dataclass(frozen=True)
class Topology:
    name: str
    functions: tuple[Function, ...]
    controllers: tuple[Controller, ...]
    switches: tuple[Switch, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...] = ()
    workload: Workload | None = None

    @cached_property
    def switch(self) -> dict[str, Switch]:
        """The switches by id."""
        return {switch.id: switch for switch in self.switches}

    @cached_property
    def function(self) -> dict[str, Function]:
        """The functions by id."""
        return {function.id: function for function in self.functions}

    @cached_property
    def capacity_mbps(self) -> dict[tuple[str, str], float]:
        """The capacity of each direction of each link."""
        return {
            ends: link.capacity_mbps
            for link in self.links
            for ends in ((link.a, link.b), (link.b, link.a))
        }

    @cached_property
    def graph(self) -> "nx.Graph[str]":
        """The switches and links as a frozen NetworkX graph; edges have `capacity_mbps`."""
        import networkx as nx  # Slow to import, and many processes never need it.

        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(self.switch)
        for link in self.links:
            graph.add_edge(link.a, link.b, capacity_mbps=link.capacity_mbps)
        nx.freeze(graph)
        return graph

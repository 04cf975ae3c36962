"""The network of the JTMSR problem: switches, links, middleboxes and controllers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from topologies.functions.function import Function as Function
from topologies.plain import entry_of
from topologies.sizes import QUEUE_BYTES as QUEUE_BYTES

if TYPE_CHECKING:
    import networkx as nx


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

    Only the simulator and a live network use its propagation delay, the queue that each direction
    has, and its `loss`: the chance that it drops a frame.
    """

    a: str
    b: str
    capacity_mbps: float
    delay_ms: float = 0.0
    queue_bytes: int = QUEUE_BYTES
    loss: float = 0.0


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

    @property
    def keeps_state(self) -> bool:
        """Whether any of its functions is stateful."""
        return any(function.keeps_state for function in self.functions)

    @cached_property
    def capacity_mbps(self) -> dict[tuple[str, str], float]:
        """The capacity of each direction of each link."""
        return {
            ends: link.capacity_mbps
            for link in self.links
            for ends in ((link.a, link.b), (link.b, link.a))
        }

    @cached_property
    def delay_ms(self) -> dict[tuple[str, str], float]:
        """The propagation delay of each direction of each link."""
        return {ends: e.delay_ms for e in self.links for ends in ((e.a, e.b), (e.b, e.a))}

    @cached_property
    def graph(self) -> "nx.Graph[str]":
        """A frozen NetworkX graph. It, its nodes and its edges have a topology file's keys."""
        import networkx as nx  # Slow to import, and many processes never need it.

        document = document_of(self)
        switches, _ = document.pop("switches"), document.pop("links")
        graph: nx.Graph[str] = nx.Graph(None, **document)
        graph.add_nodes_from((each.pop("id"), each) for each in switches)
        for link in self.links:
            keys = {key: value for key, value in vars(link).items() if key not in ("a", "b")}
            graph.add_edge(link.a, link.b, **keys)
        nx.freeze(graph)
        return graph

    @staticmethod
    def from_networkx(graph: "nx.Graph[Any]", **keys: Any) -> "Topology":
        """Node and edge attributes are a topology file's keys, and a node's id is its `str`.

        `keys` are the file's others: `name`, `functions`, `controllers`, `hosts` and `workload`.
        Raises InputError for whatever a file would be refused for.
        """
        from topologies.graphs import checked_graph  # Slow to import.

        return topology_of_fields(checked_graph(graph, keys))


def topology_of_fields(values: dict[str, Any]) -> Topology:
    """From the values of its fields, where a dict stands for a part and a list for a tuple."""
    from pydantic import TypeAdapter  # Slow to import.

    return TypeAdapter(Topology).validate_python(values)


def document_of(topology: Topology) -> dict[str, Any]:
    """The values of its file."""

    def function(value: Function) -> dict[str, object]:
        keys = entry_of(value) | ({} if value.overhead_bytes else {"ratio": value.ratio})
        implied = ("id", "overhead_bytes") if value.protocol else ("id",)
        return {key: part for key, part in keys.items() if key not in implied}

    lists = ("controllers", "switches", "links", *(["hosts"] if topology.hosts else []))
    return {
        "name": topology.name,
        "functions": {each.id: function(each) for each in topology.functions},
        **({"workload": entry_of(topology.workload)} if topology.workload else {}),
        **{key: [entry_of(each) for each in getattr(topology, key)] for key in lists},
    }

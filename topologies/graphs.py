"""Reading a NetworkX graph as a topology. It passes the same checks as a file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from p4steer_base.errors import InputError, nearest, warn
from p4steer_base.phrases import listed
from topologies.plain import plain
from topologies.shorthand import LINK, SWITCH
from topologies.spelling import Vocabulary
from topologies.unit_flags import CapacityUnit
from topologies.validation import checked_document

_GRAPH_KEYS = ("name", "functions", "controllers", "hosts", "workload")


def checked_graph(
    graph: Any, keys: Mapping[str, object], unit: CapacityUnit | None = None
) -> dict[str, Any]:
    """The values of a Topology's fields. `keys`, a file's, replace the graph's own attributes."""
    if not isinstance(graph, nx.Graph):
        raise InputError(f"graph must be a NetworkX graph, not {graph!r:.60}")
    if graph.is_directed():
        raise InputError("graph: is directed, but a link is full duplex; use graph.to_undirected()")
    nodes, edges = list(graph.nodes(data=True)), list(graph.edges(data=True))
    ignored: dict[str, None] = {}
    document = {key: graph.graph[key] for key in _GRAPH_KEYS if graph.graph.get(key)} | {
        **keys,
        "switches": [_known(data, SWITCH, ignored) | {"id": str(n)} for n, data in nodes],
        "links": [_known(data, LINK, ignored) | {"a": str(a), "b": str(b)} for a, b, data in edges],
    }
    if ignored:
        warn(f"graph: ignoring the attributes {listed(map(repr, ignored), 8)}, which are not ours")

    def place(found: re.Match[str]) -> str:
        at = int(found[2])
        return f"node {nodes[at][0]!r}" if found[1] == "switches" else f"edge {edges[at][:2]!r}"

    try:
        return checked_document(plain(document), Path("graph"), unit)
    except InputError as error:
        problems = (re.sub(r"(switches|links)\[(\d+)\]", place, each) for each in error.problems)
        raise InputError(*problems) from None


def _known(data: Mapping[Any, Any], words: Vocabulary, ignored: dict[str, None]) -> dict[str, Any]:
    """A key that looks like one of ours stays, so that the schema names the slip.

    The graph itself gives ids and ends, and an attribute with our own name beats a synonym.
    """
    kept, open_keys = {}, [key for key in words.keys if key not in ("id", "a", "b")]
    for name, value in zip(map(str, data), data.values(), strict=True):
        key = meaning.key if (meaning := words.find(name)) else nearest(name, open_keys)
        if key in open_keys and (key == name or key not in data):
            kept[name] = value
        else:
            ignored[name] = None
    return kept

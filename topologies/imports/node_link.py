"""Node-link JSON, as NetworkX, D3 and p4-utils write it."""

import json
from pathlib import Path
from typing import Any

from topologies.errors import warn
from topologies.imports.attributes import Edge, Node, add_graph
from topologies.imports.sketch import Sketch


def is_node_link(document: dict[str, Any]) -> bool:
    return "nodes" in document and "switches" not in document


def read_node_link(document: dict[str, Any], path: Path) -> Sketch:
    sketch = Sketch(path.stem, str(path))
    nodes: list[Node] = [
        (place, _key(node.get("id", node.get("name", index))), {"label": node.get("name"), **node})
        for index, (place, node) in enumerate(_entries(sketch, document, "nodes"))
    ]
    # D3 and early NetworkX give a link's ends as places in the list of nodes.
    keys = [key for _, key, _ in nodes]
    by_place = {} if any(isinstance(key, int) for key in keys) else dict(enumerate(keys))
    edges: list[Edge] = []
    for place, link in _entries(sketch, document, "links") + _entries(sketch, document, "edges"):
        if "source" in link and "target" in link:
            ends = _key(link.pop("source")), _key(link.pop("target"))
            a, b = (by_place.get(end, end) if isinstance(end, int) else end for end in ends)
            edges.append((place, a, b, link))
        else:
            sketch.complain(place, "needs a source and a target")
    if "links" not in document and "edges" not in document:
        sketch.complain("top level", "has nodes, but neither links nor edges")
    graph = document["graph"] if isinstance(document.get("graph"), dict) else {}
    if graph.get("demands"):
        warn(f"{path}: graph.demands has no unit, and is ignored")
    return add_graph(sketch, graph, nodes, edges, document.get("directed") is True)


def _entries(sketch: Sketch, document: dict[str, Any], key: str) -> list[tuple[str, Any]]:
    if not isinstance(listed := document.get(key, []), list):
        sketch.complain(key, "must be a list")
        return []
    entries = []
    for index, entry in enumerate(listed):
        if isinstance(entry, dict):
            entries.append((f"{key}[{index}]", entry))
        else:
            sketch.complain(f"{key}[{index}]", "must be an object with keys")
    return entries


def _key(value: object) -> str | int:
    """A node of a grid is a tuple, which JSON makes a list."""
    return value if isinstance(value, str | int) else json.dumps(value, ensure_ascii=False)

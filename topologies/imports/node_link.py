"""Node-link JSON, as NetworkX, D3 and p4-utils write it."""

import json
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from p4steer_base.errors import warn
from topologies.imports.attributes import Edge, Node, add_graph
from topologies.imports.sketch import Sketch
from topologies.shorthand import LINK
from topologies.spelling import Names
from topologies.unit_flags import CapacityUnit


def is_node_link(document: dict[str, Any]) -> bool:
    return "nodes" in document and "switches" not in document


def read_node_link(document: dict[str, Any], path: Path, unit: CapacityUnit) -> Sketch:
    sketch = Sketch(path.stem, str(path))
    nodes: list[Node] = [
        (place, _key(node.get("id", node.get("name", index))), {"label": node.get("name"), **node})
        for index, (place, node) in enumerate(_entries(sketch, document, "nodes"))
    ]
    meant = _spellings([key for _, key, _ in nodes])
    names = Names(key for _, key, _ in nodes if isinstance(key, str))
    edges: list[Edge] = []
    for place, link in _entries(sketch, document, "links") + _entries(sketch, document, "edges"):
        if labels := _labels_of_ends(link):
            ends = (_key(link.pop(label)) for label in labels)
            a, b = (meant.get(e, names.meant(e) if isinstance(e, str) else e) for e in ends)
            edges.append((place, a, b, link))
        else:
            sketch.complain(place, "needs a source and a target")
    if "links" not in document and "edges" not in document:
        sketch.complain("top level", "has nodes, but neither links nor edges")
    graph = document["graph"] if isinstance(document.get("graph"), dict) else {}
    if graph.get("demands"):
        warn(f"{path}: graph.demands has no unit, and is ignored")
    return add_graph(sketch, graph, nodes, edges, document.get("directed") is True, unit)


def _labels_of_ends(link: dict[str, Any]) -> list[str]:
    if "source" in link and "target" in link:
        return ["source", "target"]
    ends = sorted((e.key, label) for label in link if (e := LINK.find(label)) and len(e.key) == 1)
    return [label for _, label in ends] if [key for key, _ in ends] == ["a", "b"] else []


def _spellings(keys: list[Hashable]) -> dict[Hashable, Hashable]:
    """The node that a link's end means: by its id, by that as a number or text, or by its place."""
    meant: dict[Hashable, Hashable] = {}
    # D3 and early NetworkX give a link's ends as places in the list of nodes.
    if not any(str(key).isdecimal() for key in keys):
        meant.update(enumerate(keys))
    for key in keys:
        if re.fullmatch(r"0|[1-9]\d{0,17}", str(key), re.A):
            meant[str(key)] = meant[int(str(key))] = key
    return meant | {key: key for key in keys}


def _entries(sketch: Sketch, document: dict[str, Any], key: str) -> list[tuple[str, Any]]:
    if not isinstance(listed := document.get(key, []), list):
        sketch.complain(key, "must be a list")
        return []
    entries = []
    for index, entry in enumerate(listed):
        if isinstance(entry, dict):
            entries.append((f"{key}[{index}]", entry))
        elif key == "nodes" and type(entry) in (str, int):
            entries.append((f"{key}[{index}]", {"id": entry}))
        else:
            sketch.complain(f"{key}[{index}]", "must be an object with keys")
    return entries


def _key(value: object) -> Hashable:
    """A node of a grid is a tuple, which JSON makes a list."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int) else json.dumps(value, ensure_ascii=False)

"""GML and GraphML, as the Internet Topology Zoo ships them."""

import io
import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, tostring

import networkx as nx

from topologies.errors import InputError
from topologies.imports.sketch import Sketch
from topologies.text import read_text

# The edge attributes that hold a speed, and the Mbit/s in one of their units.
_SPEEDS = {"capacity_mbps": 1.0, "linkspeedraw": 1e-6}
_FAULTS = (
    nx.NetworkXError,
    ParseError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RecursionError,
)


def read_gml(path: Path) -> Sketch:
    # The Zoo has parallel edges in files that do not declare them, which NetworkX refuses.
    text = re.sub(r"(?m)^(\s*)multigraph\s+\d+", r"\1", read_text(path))
    text = re.sub(r"(?m)^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    try:
        return _sketch(nx.parse_gml(text, label="id"), path)
    except _FAULTS as error:
        raise InputError(f"{path}: not valid GML: {error!s:.200}") from None


def read_graphml(root: Element, path: Path) -> Sketch:
    # NetworkX takes edges with the same ends and key for one, and the Zoo repeats keys.
    for number, edge in enumerate(root.iterfind(".//{*}edge")):
        edge.set("id", f"edge{number}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _sketch(nx.read_graphml(io.BytesIO(tostring(root)), force_multigraph=True), path)
    except _FAULTS as error:
        raise InputError(f"{path}: not valid GraphML: {error!s:.200}") from None


def _sketch(graph: Any, path: Path) -> Sketch:
    sketch = Sketch(path.stem, str(path))
    for key, attributes in graph.nodes(data=True):
        found = {name.casefold(): value for name, value in attributes.items()}
        x, y = found.get("longitude", found.get("x")), found.get("latitude", found.get("y"))
        sketch.is_on_the_globe |= "longitude" in found
        sketch.add_node(f"node {key}", key, found.get("label"), x, y)
    for a, b, attributes in graph.edges(data=True):
        place, found = (
            f"edge {a} to {b}",
            {name.casefold(): value for name, value in attributes.items()},
        )
        speeds = (
            sketch.amount(place, found[name], unit)
            for name, unit in _SPEEDS.items()
            if name in found
        )
        delay_ms = sketch.delay(place, found["delay_ms"]) if "delay_ms" in found else None
        sketch.add_edge(place, a, b, next(speeds, None), graph.is_directed(), delay_ms)
    return sketch.check()

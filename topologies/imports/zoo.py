"""GML and GraphML, as the Internet Topology Zoo and other tools write them."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, tostring

import networkx as nx

from p4steer_base.errors import InputError, warn
from p4steer_base.phrases import counted
from p4steer_base.text import read_text
from topologies.imports.attributes import Attributes, add_graph
from topologies.imports.sketch import Sketch, check_size
from topologies.unit_flags import CapacityUnit

# What NetworkX raises for a file whose parts have the wrong shape.
_FAULTS = (ValueError, LookupError, TypeError, AttributeError)
# Strings come first, so that nothing inside one is taken for the rest.
_GML_PART = re.compile(
    r'"[^"]*"|(?P<comment>#.*)|\b(?P<list>graph|node|edge)\s*\['
    r"|(?<![\w.])(?P<mantissa>\d+)(?=[eE][+-]?\d)"
)


def read_gml(path: Path, unit: CapacityUnit) -> Sketch:
    def in_latin_1(data: bytes) -> str:
        warn(f"{path}: is not UTF-8, and is read as ISO 8859-1, which is GML's own encoding")
        return data.decode("latin-1")

    text = _for_networkx(read_text(path, in_latin_1), path)
    try:
        graph = nx.parse_gml(text.split("\n"), label="id")
    except nx.NetworkXError as error:
        raise InputError(f"{path}: not valid GML: {_cause(error)}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid GML: it is nested too deeply") from None
    except _FAULTS:
        raise InputError(
            f"{path}: not valid GML: check that strings are closed, and that it has the shape "
            "graph [ node [ id 0 ] edge [ source 0 target 1 ] ], with each of those keys once"
        ) from None
    return _sketch(graph, path, unit, {}, {})


def _for_networkx(text: str, path: Path) -> str:
    """The text without what NetworkX misreads. One too large is refused before its slow parser."""
    lists = Counter[str]()

    def mended(part: re.Match[str]) -> str:
        if part["list"]:
            lists[part["list"]] += 1
            check_size(str(path), lists["node"], lists["edge"])
            # The Zoo has parallel edges in files that do not declare them.
            return part[0] + " multigraph 1 " * (part["list"] == "graph")
        if part["mantissa"]:  # 1e+10 would be the number 1, and a key e with the value 10.
            return part[0] + ".0"
        if part["comment"]:
            return ""
        # A string goes on one line, and the lines after it keep their numbers.
        lines = part[0].split("\n")
        return " ".join(map(str.strip, lines)) + "\n" * (len(lines) - 1)

    return _GML_PART.sub(mended, text)


def read_graphml(root: Element, path: Path, unit: CapacityUnit) -> Sketch:
    declared = {node.get("id", "") for node in root.iterfind(".//{*}node")}
    if "" in declared:
        raise InputError(f"{path}: not valid GraphML: a node has no id")
    undeclared: set[str] = set()
    for number, edge in enumerate(root.iterfind(".//{*}edge"), 1):
        if not {"source", "target"} <= set(edge.attrib):
            raise InputError(f"{path}: not valid GraphML: edge {number} lacks a source or target")
        undeclared |= {edge.attrib["source"], edge.attrib["target"]} - declared
        # NetworkX takes edges with the same ends and key for one, and the Zoo repeats keys.
        edge.set("id", f"edge{number}")
    if undeclared:
        nodes = counted(len(undeclared), "undeclared node")
        warn(f"{path}: edges name {nodes}, such as {min(undeclared)!r}")
    node_defaults, edge_defaults = _take_defaults(root)
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.read_graphml(io.BytesIO(tostring(root)), force_multigraph=True)
    except RecursionError:
        raise InputError(f"{path}: not valid GraphML: it is nested too deeply") from None
    except KeyError as error:
        raise InputError(
            f"{path}: not valid GraphML: unknown type or value {error!s:.60}"
        ) from None
    except (nx.NetworkXError, ParseError, *_FAULTS) as error:
        raise InputError(f"{path}: not valid GraphML: {_cause(error)}") from None
    return _sketch(graph, path, unit, node_defaults, edge_defaults)


def _cause(error: Exception) -> str:
    """NetworkX's words, without control characters or Python's advice to programmers."""
    words = str(error).partition("; use sys.")[0][:200]
    return "".join(each if each.isprintable() else " " for each in words)


def _take_defaults(root: Element) -> tuple[Attributes, Attributes]:
    """Remove and return the default attributes of nodes and of edges. NetworkX applies none."""
    defaults: dict[str, dict[str, object]] = {"node": {}, "edge": {}}
    for key in root.iterfind("{*}key"):
        for default in key.findall("{*}default"):
            key.remove(default)
            for kind, values in defaults.items():
                if key.get("for", "all") in (kind, "all") and "attr.name" in key.attrib:
                    values[key.attrib["attr.name"]] = (default.text or "").strip()
    # A label that all share names no node.
    return {k: v for k, v in defaults["node"].items() if k.casefold() != "label"}, defaults["edge"]


def _sketch(
    graph: Any, path: Path, unit: CapacityUnit, node_defaults: Attributes, edge_defaults: Attributes
) -> Sketch:
    def over(defaults: Attributes, own: Attributes) -> Attributes:
        return {**own, **{name: value for name, value in defaults.items() if name not in own}}

    return add_graph(
        Sketch(path.stem, str(path)),
        graph.graph,
        ((f"node {key}", key, over(node_defaults, own)) for key, own in graph.nodes(data=True)),
        (
            (f"edge {a} to {b}", a, b, over(edge_defaults, own))
            for a, b, own in graph.edges(data=True)
        ),
        graph.is_directed(),
        unit,
    )

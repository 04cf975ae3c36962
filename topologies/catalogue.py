"""From what the user names to a topology, and to demands."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import networkx as nx

from p4steer_base.errors import InputError, unknown
from p4steer_base.text import opening
from topologies.file_format import NotJson, read_document, topology_of
from topologies.graphs import checked_graph
from topologies.imports.cfr_rl import FIRST_WORD, read_cfr_rl
from topologies.imports.hub import is_hub_name, read_hub
from topologies.imports.node_link import is_node_link, read_node_link
from topologies.imports.p4app import is_p4app, read_p4app
from topologies.imports.repetita import read_repetita
from topologies.imports.sketch import Demand, Sketch
from topologies.imports.sndlib import FIRST_LINE, read_sndlib, read_sndlib_xml
from topologies.imports.totem import ROOT_TAG, read_totem
from topologies.imports.xml_text import read_xml, tag_of
from topologies.imports.zoo import read_gml, read_graphml
from topologies.model import Topology, document_of, topology_of_fields
from topologies.paper import fattree, italynet
from topologies.plain import plain
from topologies.shorthand import TOP_LEVEL
from topologies.unit_flags import CapacityUnit, RateUnit
from topologies.yaml_text import is_yaml

BUILT_IN: dict[str, Callable[[], Topology]] = {"fattree": fattree, "italynet": italynet}
# Built-ins that take a size, written NAME:K.
SIZED: dict[str, Callable[[int], Topology]] = {"fattree": fattree}
FORMATS = (
    "the formats that are read are: "
    "ours in JSON, or in YAML in a .yaml file; GML; GraphML; SNDlib, native or XML; REPETITA; "
    "CFR-RL's; node-link JSON; the P4 tutorials' topology.json; p4-utils' p4app.json"
)


def _read_xml_network(path: Path, unit: CapacityUnit) -> Sketch:
    root = read_xml(path)
    if tag_of(root) == "graphml":
        return read_graphml(root, path, unit)
    if tag_of(root) == "network":
        return read_sndlib_xml(root, path)
    raise _unknown_format(path, f"is XML that begins with <{tag_of(root):.40}>")


def _read_xml_demands(path: Path, switches: Sequence[str], unit: RateUnit) -> Sketch:
    root = read_xml(path)
    if tag_of(root) == ROOT_TAG:
        return read_totem(root, path, switches, unit)
    if tag_of(root) == "network":
        return read_sndlib_xml(root, path, switches, unit)
    raise InputError(
        f"{path}: is XML that begins with <{tag_of(root):.40}>; demands are read from SNDlib's "
        f"<network> and TOTEM's <{ROOT_TAG}>"
    )


_XML = r"<(\?xml|!--|!doctype|graphml|network|trafficmatrixfile)"
# Foreign formats, by a file's suffix and by a pattern for how it begins.
IMPORTS: tuple[tuple[str, str, Callable[[Path, CapacityUnit], Sketch]], ...] = (
    (".gml", r"(#.*\n\s*)*(graph\s*\[|creator )", read_gml),
    (".graphml", _XML, _read_xml_network),
    (".sndlib", re.escape(FIRST_LINE), lambda path, _: read_sndlib(path)),
    (".graph", r"nodes\s+\d", lambda path, _: read_repetita(path)),
    (".cfr-rl", FIRST_WORD, lambda path, _: read_cfr_rl(path)),
)
DEMAND_FORMATS: dict[str, Callable[[Path, Sequence[str], RateUnit], Sketch]] = {
    re.escape(FIRST_LINE): read_sndlib,
    _XML: _read_xml_demands,
    r"demands\s+\d+\s+label\s": lambda path, switches, _: read_repetita(path, switches),
}


def load_source(name: str | Path, unit: CapacityUnit | None = None) -> Topology | Sketch:
    """`unit` is that of the capacities that have none."""
    if isinstance(name, str):
        family, colon, size = name.partition(":")
        if name in BUILT_IN:
            return BUILT_IN[name]()
        if colon and family in SIZED:
            if not size.isdecimal() or len(size) > 9:
                raise InputError(f"{name}: the size after the colon must be a small whole number")
            return SIZED[family](int(size))
        if not (name and os.access(name, os.F_OK)):
            if is_hub_name(name):
                return read_hub(name)
            if not Path(name).suffix and os.sep not in name:
                raise InputError(
                    f"there is no such file, and {unknown('topology', name, BUILT_IN)}"
                )
    path, unit = Path(name), unit or CapacityUnit()
    start = opening(path)
    for suffix, beginning, read in IMPORTS:
        if path.suffix.casefold() == suffix or re.match(beginning, start):
            return read(path, unit)
    return _read_json_or_yaml(path, unit)


def topology_from(value: object, unit: CapacityUnit | None = None) -> Topology:
    """The checked topology of a Topology, a dict with a file's keys, or a NetworkX graph."""
    if isinstance(value, nx.Graph):
        return topology_of_fields(checked_graph(value, {}, unit))
    if isinstance(value, Topology):
        try:
            value = document_of(value)
        except (AttributeError, TypeError) as error:
            raise InputError(f"topology: holds a value of the wrong type: {error}") from None
    if not isinstance(value, Mapping):
        raise InputError(
            "topology must be a Topology, a NetworkX graph, a dict, a name or a path, "
            f"not {value!r:.60}"
        )
    return topology_of(plain(value), Path("topology"), unit)


def _read_json_or_yaml(path: Path, unit: CapacityUnit) -> Topology | Sketch:
    try:
        document = read_document(path)
    except NotJson as error:
        if path.suffix.casefold() == ".json":
            raise InputError(f"{error}; {FORMATS}") from None
        raise _unknown_format(path, "is in no known format") from None
    if isinstance(document, dict) and not is_yaml(path):
        if is_node_link(document):
            return read_node_link(document, path, unit)
        if is_p4app(document):
            return read_p4app(document, path)
    labels = document if isinstance(document, dict) else ()
    if not {each.key for each in map(TOP_LEVEL.find, labels) if each} - {"name", "format"}:
        raise _unknown_format(path, "has no switches, nodes or links")
    return topology_of(document, path, unit)


def is_demand_file(path: Path) -> bool:
    """Whether it is SNDlib's, TOTEM's or REPETITA's."""
    return bool(re.match("|".join(DEMAND_FORMATS), opening(path)))


def read_demand_file(path: Path, switches: Sequence[str], unit: RateUnit) -> list[Demand]:
    start = opening(path)
    read = next(read for beginning, read in DEMAND_FORMATS.items() if re.match(beginning, start))
    return read(path, switches, unit).demands


def _unknown_format(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}; {FORMATS}")

"""From what the user names to a topology, and to demands."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from topologies.errors import InputError, unknown
from topologies.file_format import NotJson, is_yaml, read_document, topology_of
from topologies.imports.hub import is_hub_name, read_hub
from topologies.imports.node_link import is_node_link, read_node_link
from topologies.imports.p4app import is_p4app, read_p4app
from topologies.imports.repetita import read_repetita
from topologies.imports.sketch import Demand, Sketch
from topologies.imports.sndlib import FIRST_LINE, read_sndlib, read_sndlib_xml
from topologies.imports.xml_text import read_xml, tag_of
from topologies.imports.zoo import read_gml, read_graphml
from topologies.model import Topology
from topologies.paper import fattree, italynet
from topologies.schema import TopologyFile
from topologies.text import opening

BUILT_IN: dict[str, Callable[[], Topology]] = {"fattree": fattree, "italynet": italynet}
# Built-ins that take a size, written NAME:K.
SIZED: dict[str, Callable[[int], Topology]] = {"fattree": fattree}
FORMATS = (
    "the formats that are read are: "
    "ours in JSON, or in YAML in a .yaml file; GML; GraphML; SNDlib, native or XML; REPETITA; "
    "node-link JSON; the P4 tutorials' topology.json; p4-utils' p4app.json"
)


def _read_xml_network(path: Path) -> Sketch:
    root = read_xml(path)
    readers: dict[str, Callable[[Element, Path], Sketch]] = {
        "graphml": read_graphml,
        "network": read_sndlib_xml,
    }
    if tag_of(root) not in readers:
        raise _unknown_format(path, f"is XML that begins with <{tag_of(root):.40}>")
    return readers[tag_of(root)](root, path)


_OUR_KEYS = set(TopologyFile.model_fields) - {"name", "format"}
_XML = r"<(\?xml|!--|!doctype|graphml|network)"
# Foreign formats, by a file's suffix and by a pattern for how it begins.
IMPORTS: tuple[tuple[str, str, Callable[[Path], Sketch]], ...] = (
    (".gml", r"(#.*\n\s*)*(graph\s*\[|creator )", read_gml),
    (".graphml", _XML, _read_xml_network),
    (".sndlib", re.escape(FIRST_LINE), read_sndlib),
    (".graph", r"nodes\s+\d", read_repetita),
)
# Foreign formats in JSON, by their keys.
JSON_IMPORTS = ((is_node_link, read_node_link), (is_p4app, read_p4app))
DEMAND_FORMATS: dict[str, Callable[[Path, Sequence[str]], Sketch]] = {
    re.escape(FIRST_LINE): read_sndlib,
    _XML: lambda path, switches: read_sndlib_xml(read_xml(path), path, switches),
    r"demands\s+\d+\s+label\s": read_repetita,
}


def load_source(name: str | Path) -> Topology | Sketch:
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
    path = Path(name)
    start = opening(path)
    for suffix, beginning, read in IMPORTS:
        if path.suffix.casefold() == suffix or re.match(beginning, start):
            return read(path)
    return _read_json_or_yaml(path)


def _read_json_or_yaml(path: Path) -> Topology | Sketch:
    try:
        document = read_document(path)
    except NotJson as error:
        if path.suffix.casefold() == ".json":
            raise InputError(f"{error}; {FORMATS}") from None
        raise _unknown_format(path, "is in no known format") from None
    if isinstance(document, dict) and not is_yaml(path):
        for fits, read in JSON_IMPORTS:
            if fits(document):
                return read(document, path)
    if not isinstance(document, dict) or not set(document) & _OUR_KEYS:
        raise _unknown_format(path, "has no switches, nodes or links")
    return topology_of(document, path)


def read_demands(path: Path, switches: Sequence[str]) -> list[Demand] | None:
    """The demands in an SNDlib or REPETITA file; None if it is neither."""
    start = opening(path)
    for beginning, read in DEMAND_FORMATS.items():
        if re.match(beginning, start):
            if demands := read(path, switches).demands:
                return demands
            raise InputError(f"{path}: has no demands above 0")
    return None


def _unknown_format(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: {cause}; {FORMATS}")

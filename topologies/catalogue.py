"""From what the user names to a topology, and to demands."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from topologies.errors import InputError, unknown
from topologies.file_format import read_topology
from topologies.imports.hub import is_hub_name, read_hub
from topologies.imports.repetita import read_repetita
from topologies.imports.sketch import Demand, Sketch
from topologies.imports.sndlib import FIRST_LINE, read_sndlib
from topologies.imports.zoo import read_gml, read_graphml
from topologies.model import Topology
from topologies.paper import fattree, italynet
from topologies.text import opening

BUILT_IN: dict[str, Callable[[], Topology]] = {"fattree": fattree, "italynet": italynet}
# Built-ins that take a size, written NAME:K.
SIZED: dict[str, Callable[[int], Topology]] = {"fattree": fattree}
# Foreign formats, by a file's suffix and by how it begins.
IMPORTS: tuple[tuple[str, tuple[str, ...], Callable[[Path], Sketch]], ...] = (
    (".gml", ("graph [", "creator "), read_gml),
    (".graphml", ("<?xml", "<graphml"), read_graphml),
    (".sndlib", (FIRST_LINE,), read_sndlib),
    (".graph", ("nodes ",), read_repetita),
)
DEMAND_FORMATS: dict[str, Callable[[Path, Sequence[str]], Sketch]] = {
    re.escape(FIRST_LINE): read_sndlib,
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
    for suffix, beginnings, read in IMPORTS:
        if path.suffix.casefold() == suffix or start.startswith(beginnings):
            return read(path)
    return read_topology(path)


def read_demands(path: Path, switches: Sequence[str]) -> list[Demand] | None:
    """The demands in an SNDlib or REPETITA file; None if it is neither."""
    start = opening(path)
    for beginning, read in DEMAND_FORMATS.items():
        if re.match(beginning, start):
            if demands := read(path, switches).demands:
                return demands
            raise InputError(f"{path}: has no demands above 0")
    return None

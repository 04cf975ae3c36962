"""From what the user names to a topology."""

import os
from collections.abc import Callable
from pathlib import Path

from topologies.errors import InputError, unknown
from topologies.file_format import read_topology
from topologies.model import Topology
from topologies.paper import fattree, italynet

BUILT_IN: dict[str, Callable[[], Topology]] = {"fattree": fattree, "italynet": italynet}
# Built-ins that take a size, written NAME:K.
SIZED: dict[str, Callable[[int], Topology]] = {"fattree": fattree}


def load_topology(name: str | Path) -> Topology:
    """A built-in network (`fattree`, `fattree:4`, `italynet`), or the one in a file."""
    if isinstance(name, str):
        family, colon, size = name.partition(":")
        if name in BUILT_IN:
            return BUILT_IN[name]()
        if colon and family in SIZED:
            if not size.isdecimal() or len(size) > 9:
                raise InputError(f"{name}: the size after the colon must be a small whole number")
            return SIZED[family](int(size))
        if not Path(name).suffix and os.sep not in name and not (name and os.access(name, os.F_OK)):
            raise InputError(f"there is no such file, and {unknown('topology', name, BUILT_IN)}")
    return read_topology(Path(name))

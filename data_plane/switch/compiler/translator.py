"""Translating a whole BMv2 JSON program into one Python function."""

import json
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from data_plane.switch.compiler.hashes import ALGORITHMS
from data_plane.switch.compiler.layout import refuse
from data_plane.switch.compiler.passes import Passes
from data_plane.switch.tables import Counter, Table, TableSpec

_UNSUPPORTED_PARTS = {
    "header_unions": "header unions",
    "parse_vsets": "parser value sets",
    "meter_arrays": "meters",
    "learn_lists": "digests",
    "extern_instances": "extern objects",
}

# Takes a frame and its ingress port, and gives each frame that leaves, with its port.
Process = Callable[[bytes, int], list[tuple[int, bytes]]]
# The port and the instance of each copy.
Replicas = list[tuple[int, int]]


class Overgrown(Exception):
    """A frame grew by more than BMv2 has room for. BMv2 aborts, so this switch stops too."""


@dataclass(frozen=True)
class Translation:
    code: CodeType
    tables: tuple[TableSpec, ...]


class Pipeline:
    """One switch's copy of a program: shared code, with tables and counters of its own."""

    def __init__(self, program_json: bytes) -> None:
        translation = translate(program_json)
        self.tables = {spec.name: Table(spec) for spec in translation.tables}
        self.counters: dict[str, dict[int, Counter]] = defaultdict(lambda: defaultdict(Counter))
        self.groups: dict[int, Replicas] = {}
        self.sessions: dict[int, Replicas] = {}
        names: dict[str, Any] = {f"table{n}": each for n, each in enumerate(self.tables.values())}
        names |= {
            **{f"hash_{name}": algorithm for name, algorithm in ALGORITHMS.items()},
            "counters": self.counters,
            "registers": defaultdict(dict),
            "groups": self.groups,
            "sessions": self.sessions,
            "from_bytes": int.from_bytes,
            "monotonic": time.monotonic,
            "Overgrown": Overgrown,
        }
        exec(translation.code, names)
        self.process: Process = names["process"]


@lru_cache(maxsize=4)
def translate(program_json: bytes) -> Translation:
    """Raises Unsupported, naming the construct, if the program needs what this switch lacks."""
    program = json.loads(program_json)
    for key, construct in _UNSUPPORTED_PARTS.items():
        if program.get(key):
            refuse(f"{construct} ({program[key][0]['name']})")
    tables: list[TableSpec] = []
    source = "\n".join(Passes(program, tables).translate())
    try:
        return Translation(compile(source, "<P4 pipeline>", "exec"), tuple(tables))
    except (IndentationError, RecursionError):
        refuse("conditions nested this deeply")

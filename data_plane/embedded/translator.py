"""Translating a whole BMv2 JSON program into one Python function."""

import json
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from data_plane.embedded.controls import Control
from data_plane.embedded.layout import Json, Layout, Lines, indented, refuse
from data_plane.embedded.parsing import Parser, translate_deparser
from data_plane.embedded.primitives import DROP_PORT
from data_plane.embedded.tables import Counter, Table, TableSpec

HEADROOM_BYTES = 512
# BMv2 would recirculate for ever, but here that would stop every other switch of the process.
MAX_PASSES = 1000
_RECIRCULATED = 4
_UNSUPPORTED_PARTS = {
    "header_stacks": "header stacks",
    "header_unions": "header unions",
    "parse_vsets": "parser value sets",
    "meter_arrays": "meters",
    "register_arrays": "registers",
    "checksums": "checksums",
    "learn_lists": "digests",
    "extern_instances": "extern objects",
}

# Takes a frame and its ingress port, and gives the egress port and frame, or None for a drop.
Process = Callable[[bytes, int], tuple[int, bytes] | None]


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
        names: dict[str, Any] = {f"table{n}": each for n, each in enumerate(self.tables.values())}
        names |= {
            "counters": self.counters,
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
    source = "\n".join(_function(program, Layout(program), tables))
    try:
        return Translation(compile(source, "<P4 pipeline>", "exec"), tuple(tables))
    except (IndentationError, RecursionError):
        refuse("conditions nested this deeply")


def _function(program: Json, layout: Layout, tables: list[TableSpec]) -> Lines:
    """simple_switch's order of work, for one frame."""
    standard, headers = layout.standard, layout.headers.values()

    def cleared(variables: list[str]) -> str:
        return " = ".join([*variables, "_", "0"])

    clear_metadata = cleared(
        [f.variable for h in headers if h.is_metadata for f in h.fields.values()]
    )
    one_pass = [
        cleared(["again", *(header.valid for header in headers if not header.is_metadata)]),
        f"size = received = {standard('packet_length')} = len(frame)",
        *Parser(program, layout).translate(),
        *Control(program, "ingress", layout, tables).translate(),
        f"port = {standard('egress_port')} = {standard('egress_spec')}",
        f"if port == {DROP_PORT}: return None",
        f"{standard('egress_spec')} = {standard('instance_type')} = 0",
        f"{standard('packet_length')} = size",
        *Control(program, "egress", layout, tables).translate(),
        f"if {standard('egress_spec')} == {DROP_PORT}: return None",
        *translate_deparser(program, layout),
        "if len(frame) > longest:",
        f" raise Overgrown(f'a frame grew by {{len(frame) - longest + {HEADROOM_BYTES}}} bytes')",
        "if not again: return port, frame",
    ]
    for field_list in program["field_lists"]:
        kept = "".join(f"{layout.field(e['value']).variable}, " for e in field_list["elements"])
        one_pass += [
            f"if again == {int(field_list['id'])}:",
            f" kept = ({kept}); {clear_metadata}; ({kept}) = kept",
        ]
    one_pass.append(f"{standard('instance_type')} = {_RECIRCULATED}")
    body = [
        cleared([field.variable for header in headers for field in header.fields.values()]),
        " = ".join([*(header.valid for header in headers if header.is_metadata), "1"]),
        f"{standard('ingress_port')} = port; longest = len(frame) + {HEADROOM_BYTES}",
        f"for _ in range({MAX_PASSES}):",
        *indented(one_pass),
    ]
    return ["def process(frame, port):", *indented(body)]

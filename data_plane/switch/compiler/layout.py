"""What a BMv2 JSON program declares, and where each thing lies in memory.

Every size and offset that compiled code uses is checked here, so a malformed program is refused.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.errors import refuse, within

Json = dict[str, Any]

MAX_BITS = 1 << 16
_MAX_CELLS, _MAX_ARRAY_BYTES = 1 << 28, 1 << 33
# Exact keys up to this wide are their own slot number.
_MAX_INDEX_BITS = 10
# So many entries do not stay in the processor's cache.
_LARGE_TABLE = 1 << 14
_MATCH_KINDS = ("exact", "lpm", "ternary", "optional", "range")
_QUEUE_METADATA = (
    *("enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth", "egress_global_timestamp"),
    "qid",
)
_CUSTOM_CRC_BITS = {"crc16_custom": 16, "crc32_custom": 32}
_STATEFUL = {
    *("count", "execute_meter", "register_read", "register_write", "log_msg", "assert", "assume"),
    *("modify_field_rng_uniform", "generate_digest"),
}


def natural(value: object, most: int = MAX_BITS) -> int:
    if not isinstance(value, int) or not 0 <= value <= most:
        is_huge = isinstance(value, int) and value.bit_length() > 128
        shown = "a huge number" if is_huge else f"{value!r:.40}"
        raise ValueError(f"{shown} is not a whole number from 0 to {most}")
    return value


def words(bits: int) -> int:
    return (bits + 63) // 64


@dataclass(frozen=True, eq=False)
class Variable:
    """A value that compiled code keeps in a register."""

    bits: int

    @property
    def saved_bits(self) -> int:
        return 32 if self.bits <= 32 else 64 * words(self.bits)


@dataclass(frozen=True)
class Field:
    """Metadata has a `variable`. Any other field lies `bit` bits into its header's fixed part.

    A variable-length field has 0 `bits`.
    """

    bits: int
    bit: int
    is_signed: bool
    variable: Variable | None


@dataclass(frozen=True, eq=False)
class Header:
    """Its bytes lie at `offset` in the workspace, as on the wire.

    A variable-length field has its own `length` in bytes, and `room` for them at `extra_offset`.
    """

    number: int
    fields: dict[str, Field]
    is_metadata: bool
    offset: int
    bytes: int
    length: Variable | None
    extra_offset: int
    room: int


@dataclass(frozen=True)
class Stack:
    """Each element is one header, or a union's. `next` is the index that the parser fills."""

    elements: tuple[tuple[Header, ...], ...]
    next: Variable
    members: tuple[str, ...] = ()


@dataclass(frozen=True)
class Array:
    """Counters, registers or meters. The switch's memory holds their address at `offset`."""

    offset: int
    size: int
    cell_bytes: int
    declaration: Json


@dataclass(frozen=True)
class Key:
    """One field of a table's key, `shift` bits up in the whole key."""

    name: str
    kind: str
    bits: int
    shift: int


class TableLayout:
    """An entry begins with its action's number in `actions` and that action's data.

    In a table with an action profile it begins with the address of a list of members, which do.
    """

    def __init__(self, table: Json, layout: "Layout", offset: int) -> None:
        self.name: str = table["name"]
        self.declaration, self.offset = table, offset
        self.size = natural(table["max_size"], 1 << 62)
        self.profile: str | None = table["action_profile"] if table["type"] != "simple" else None
        self.actions = [layout.actions[number] for number in table["action_ids"]]
        if self.profile:  # Tables that share a profile must number its actions alike.
            self.actions.sort(key=lambda action: str(action["name"]))
        self.keys: list[Key] = []
        for part in reversed(table["key"]):
            if part["match_type"] not in _MATCH_KINDS:
                refuse(f"the {part['match_type']} key of table {self.name}")
            bits, shift = layout.bits_of(part["target"]), sum(key.bits for key in self.keys)
            self.keys.insert(0, Key(part.get("name", ""), part["match_type"], bits, shift))
        self.bits = natural(sum(key.bits for key in self.keys))
        self.is_exact = all(key.kind == "exact" for key in self.keys)
        self.is_indexed = self.is_exact and self.bits <= _MAX_INDEX_BITS
        self.is_large = self.is_exact and not self.is_indexed and self.size >= _LARGE_TABLE
        self.has_ranges = any(key.kind == "range" for key in self.keys)
        self.key_bytes = abi.WORD * max(1, words(self.bits))
        self.meter: Json | None = layout.direct_meters.get(table.get("direct_meters") or "")
        data = max((sum(self.parameter_bytes(action)) for action in self.actions), default=0)
        self.key_at = self.action_bytes = abi.WORD + data
        self.counter_at = self.key_at + self.key_bytes
        self.last_hit_at = self.counter_at + abi.COUNTER_BYTES
        self.rank_at = self.last_hit_at + abi.WORD
        self.next_at = self.rank_at + abi.WORD
        self.bounds_at = self.next_at + abi.WORD
        self.meter_at = self.bounds_at + 2 * self.key_bytes * self.has_ranges
        self.entry_bytes = self.meter_at + abi.METER_BYTES * bool(self.meter)

    @staticmethod
    def parameter_bytes(action: Json) -> list[int]:
        return [abi.WORD * words(natural(each["bitwidth"])) for each in action["runtime_data"]]


class Layout:
    def __init__(self, program: Json, features: abi.Features = abi.PLAIN) -> None:
        self.program, self.features = program, features
        for instance in program.get("extern_instances") or ():
            refuse(f"extern objects ({instance['name']}), which BMv2 loads as modules")
        self.actions = {action["id"]: action for action in program["actions"]}
        self.memory_bytes, self.variables = abi.FIRST_FREE, list[Variable]()
        self.variable_bytes = self.workspace_bytes = 0
        self._lay_out_headers()
        self._lay_out_state()
        self._lay_out_lookups()
        self.messages = list(dict.fromkeys(self._log_formats(program)))
        has_notes = self.messages or program.get("learn_lists")
        self.notes_offset = self._reserve(abi.NOTES_BYTES) if has_notes else 0
        self.is_split = self._waits_between_ingress_and_egress()
        # A packet's saved state: the variables that its next pass keeps; and in a split program,
        # those that its clone keeps, all of them, and the headers.
        self.kept_at, self.cloned_at, self.saved_at, self.headers_at = (
            abi.PACKET_BYTES + number * self.variable_bytes for number in range(4)
        )
        self.state_bytes = self.headers_at + self.header_bytes if self.is_split else self.cloned_at

    def bits_of(self, reference: list[str]) -> int:
        header, name = self.headers[reference[0]], reference[1]
        if name != "$valid$" and not header.fields[name].bits:
            refuse(f"matching on the variable-length field {name}")
        return 1 if name == "$valid$" else header.fields[name].bits

    def _reserve(self, count: int) -> int:
        offset, self.memory_bytes = self.memory_bytes, self.memory_bytes + count + -count % abi.WORD
        return natural(offset, 1 << 26)

    def _reserve_workspace(self, count: int) -> int:
        offset = self.workspace_bytes
        self.workspace_bytes += count + -count % abi.WORD
        return natural(offset, 1 << 26)

    def _variable(self, bits: int) -> Variable:
        self.variables.append(variable := Variable(bits))
        self.variable_bytes += variable.saved_bits // 8
        return variable

    def _lay_out_headers(self) -> None:
        program = self.program
        types = {each["name"]: each for each in program["header_types"]}
        by_id = {}
        for number, each in enumerate(program["headers"]):
            with within("header", each):
                by_id[each["id"]] = self._header(number, each, types[each["header_type"]])
        self.header_bytes = self.workspace_bytes
        self.headers = {each["name"]: by_id[each["id"]] for each in program["headers"]}
        self.validity = [self._variable(64) for _ in range(words(len(program["headers"])))]
        unions = {
            each["id"]: tuple(by_id[number] for number in each["header_ids"])
            for each in program.get("header_unions", ())
        }
        self.unions = {
            each["name"]: unions[each["id"]] for each in program.get("header_unions", ())
        }
        self.union_of = {header: union for union in unions.values() for header in union}
        self.stacks = {
            each["name"]: Stack(tuple((by_id[n],) for n in each["header_ids"]), self._variable(32))
            for each in program["header_stacks"]
        }
        members = {
            each["name"]: tuple(name for name, _ in each["headers"])
            for each in program.get("header_union_types", ())
        }
        for each in program.get("header_union_stacks", ()):
            elements = tuple(unions[number] for number in each["header_union_ids"])
            self.stacks[each["name"]] = Stack(
                elements, self._variable(32), members[each["union_type"]]
            )
        # Where a hash's input is put together, and a variable-length field is read as a number.
        self.scratch_bytes = max(
            [header.room for header in by_id.values()]
            + [sum(map(self._hashed_bytes, each["input"])) for each in self._nodes(program, "algo")]
        )
        self.scratch_offset = self._reserve_workspace(2 * self.scratch_bytes + 2 * abi.WORD)

    def _header(self, number: int, header: Json, kind: Json) -> Header:
        stretchy = [name for name, bits, *_ in kind["fields"] if bits == "*"]
        in_registers = header["metadata"] and not stretchy
        fields, bit = {}, 0
        for name, bits, *flags in kind["fields"]:
            if bits != 0:
                bits = 0 if bits == "*" else natural(bits)
                variable = self._variable(bits) if in_registers else None
                fields[name], bit = Field(bits, bit, any(flags[:1]), variable), bit + bits
        if len(stretchy) > 1 or (bit % 8 and not header["metadata"]):
            raise ValueError(f"header {header['name']} has no length in whole bytes")
        size = 0 if in_registers else natural((bit + 7) // 8)
        room = natural(kind["max_length"] - size, MAX_BITS // 8) if stretchy else 0
        length = self._variable(32) if stretchy else None
        offsets = self._reserve_workspace(size), self._reserve_workspace(room)
        return Header(
            number, fields, header["metadata"], offsets[0], size, length, offsets[1], room
        )

    def _hashed_bytes(self, part: Json) -> int:
        if part["type"] == "hexstr":
            return natural(part["bitwidth"]) // 8 + 1
        if part["type"] == "payload":
            return 0
        if part["type"] != "field":
            refuse(f"hashing a {part['type']}")
        header, name = self.headers[part["value"][0]], part["value"][1]
        return header.room + 1 + (0 if name == "$valid$" else header.fields[name].bits // 8)

    def _lay_out_state(self) -> None:
        def arrays(key: str, cell_bytes: int | None = None) -> dict[str, Array]:
            found = {}
            for each in self.program.get(key, ()):
                if not each.get("is_direct"):
                    size = natural(each["size"], _MAX_CELLS)
                    cell = cell_bytes or abi.WORD * max(1, words(natural(each["bitwidth"])))
                    natural(size * cell, _MAX_ARRAY_BYTES)
                    found[each["name"]] = Array(self._reserve(abi.WORD), size, cell, each)
            return found

        self.counters = arrays("counter_arrays", abi.COUNTER_BYTES)
        self.meters = arrays("meter_arrays", abi.METER_BYTES)
        self.registers = arrays("register_arrays")
        self.direct_meters = {
            each["name"]: each
            for each in self.program.get("meter_arrays", ())
            if each.get("is_direct")
        }
        self.crcs = {
            each["name"]: (self._reserve(abi.CRC_BYTES), _CUSTOM_CRC_BITS[each["algo"]])
            for each in self.program["calculations"]
            if each["algo"] in _CUSTOM_CRC_BITS
        }
        self.controls = {each["name"]: each for each in self.program["pipelines"]}
        # p4c wraps plain statements in tables that nobody can write to. Those have no memory.
        self.tables: dict[str, TableLayout] = {}
        for table in (each for control in self.controls.values() for each in control["tables"]):
            with within("table", table):
                if table["key"] or not table.get("default_entry", {}).get("action_entry_const"):
                    offset = self._reserve(abi.TABLE_BYTES)
                    self.tables[table["name"]] = TableLayout(table, self, offset)

    def _lay_out_lookups(self) -> None:
        """A control has no loop, so a pass applies each table at most once."""
        self.applied = [(name, t) for name, each in self.controls.items() for t in each["tables"]]
        """Every table, with its control. A lookup names one by its place here."""
        keys = (each.key_bytes for each in self.tables.values())
        self.lookup_bytes = abi.LOOKUP_KEY_AT + max(keys, default=0)
        count = natural(len(self.applied), MAX_BITS - 1) * self.features.keeps_lookups
        self.lookups_offset = self._reserve_workspace(count * self.lookup_bytes)

    def _waits_between_ingress_and_egress(self) -> bool:
        """Egress runs at once unless it makes a difference when, or on how many copies, it runs."""
        declarations = ("header_types", "field_aliases", "force_arith")
        text = json.dumps([part for key, part in self.program.items() if key not in declarations])
        if '"clone_' in text or any(
            f'"{name}"' in text for name in ("mcast_grp", *_QUEUE_METADATA)
        ):
            return True
        return any(
            table["name"] in self.tables
            or any(
                primitive["op"] in _STATEFUL
                for number in table["action_ids"]
                for primitive in self.actions[number]["primitives"]
            )
            for table in self.controls["egress"]["tables"]
        )

    def _log_formats(self, program: Json) -> Iterator[str]:
        for node in self._nodes([program["actions"], program["parsers"]], "op"):
            if node["op"] == "log_msg":
                yield str(node["parameters"][0]["value"])

    def _nodes(self, node: Any, key: str) -> Iterator[Json]:
        """Every object in a part of the program that has this key."""
        waiting = [node]
        while waiting:
            if isinstance(node := waiting.pop(), dict):
                if key in node:
                    yield node
                waiting += node.values()
            elif isinstance(node, list):
                waiting += node

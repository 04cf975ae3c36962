"""The tables that a switch has just applied to a packet, read from the records that it keeps."""

import ctypes
from typing import NamedTuple

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.layout import Json, Key
from data_plane.switch.pipeline import Pipeline


class Lookup(NamedTuple):
    """One table, applied. p4c also makes a table of each run of statements in an apply block.

    `control` is "ingress" or "egress", and `port_before` is egress_spec before the `action` ran.
    That is None if the table has no default action. `data` are its parameters' values.
    """

    control: str
    table: str
    key: dict[Key, int]
    is_hit: bool
    action: Json | None
    data: list[int]
    port_before: int


def lookups_of(pipeline: Pipeline, packet: abi.Packet) -> list[Lookup]:
    """Those of the packet's pass. The next packet through the switch overwrites them."""
    first, size = (
        pipeline.workspace.address + pipeline.layout.lookups_offset,
        pipeline.layout.lookup_bytes,
    )
    return [_lookup(pipeline, first + number * size) for number in range(packet.lookups)]


def _lookup(pipeline: Pipeline, address: int) -> Lookup:
    layout, word = pipeline.layout, _number(address)
    control, declared = layout.applied[word >> abi.TABLE_SHIFT]
    if table := layout.tables.get(declared["name"]):
        whole = _number(address + abi.LOOKUP_KEY_AT, table.key_bytes)
        key = {each: whole >> each.shift & (1 << each.bits) - 1 for each in table.keys}
        at, data = _number(address + abi.CHOSEN_AT), []
        action = table.actions[number] if (number := _number(at)) < len(table.actions) else None
        for size in table.parameter_bytes(action) if action else ():
            data.append(_number(at + abi.WORD, size))
            at += size
    else:
        default, key = declared["default_entry"], {}
        action = layout.actions[default["action_id"]]
        data = [int(each, 16) for each in default["action_data"]]
    port = word >> abi.PORT_SHIFT & abi.DROP_PORT
    return Lookup(control, declared["name"], key, bool(word & 1), action, data, port)


def _number(address: int, size: int = abi.WORD) -> int:
    return int.from_bytes(ctypes.string_at(address, size), "little")

"""Rules as P4Runtime's table entries, and back."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import finsy as fy
from finsy.proto import p4r

from control_plane.errors import ControlError
from control_plane.rules.rule import Change, Reading, Rule, Value

_MOST_REMEMBERED, _HEADS_REMEMBERED = 4096, 512
_UPDATE_TYPES = {
    "insert": p4r.Update.INSERT,
    "modify": p4r.Update.MODIFY,
    "delete": p4r.Update.DELETE,
}
_Items = tuple[tuple[str, Any], ...]


class Pattern:
    """An update whose keys are all exact, to be made again with other values.

    Patching it is many times as fast as encoding a rule, and admitting microflows is little else.
    """

    def __init__(self, change: Change, update: p4r.Update) -> None:
        self.change, self._update = change, p4r.Update.FromString(update.SerializeToString())
        self._keys = [field.exact for field in self._update.entity.table_entry.match]

    def with_values(self, values: Sequence[int]) -> p4r.Update:
        """The result is good until the next call."""
        for key, value in zip(self._keys, values, strict=True):
            key.value = value.to_bytes((value.bit_length() + 7) // 8 or 1)
        return self._update


class EntryCodec:
    """finsy encodes, but slowly, and the switches of a large network have much in common.

    So what it has made is remembered, and must not be changed. What is read back has little in
    common, since it includes counters and microflows, so that is decoded here.
    """

    def __init__(self, schema: fy.P4Schema) -> None:
        self._schema = schema
        self._encoded = lru_cache(_MOST_REMEMBERED)(self._encode)
        # By its id: a table's or an action's name, and the names of its keys or its parameters.
        self._tables = {
            e.id: (e.alias, {key.id: key.alias for key in e.match_fields}) for e in schema.tables
        }
        self._actions = {e.id: (e.alias, {p.id: p.name for p in e.params}) for e in schema.actions}
        self._actions[0] = "", {}
        self.packet_in_header = lru_cache(_HEADS_REMEMBERED)(self._packet_in_header)
        """Given a packet-in's head, its metadata's values in the order of their ids."""

    def encode(self, change: Change, rule: Rule) -> p4r.Update:
        key = rule.table, tuple(rule.match.items()), rule.priority
        action = rule.action, tuple(rule.parameters.items()), rule.idle_timeout_s
        try:
            return self._encoded(change, key, action)
        except ValueError as error:
            raise ControlError(f"[{rule}] does not fit the P4 program: {error}") from None

    def decode(self, switch: str, message: p4r.TableEntry) -> Reading:
        chosen, counted = message.action.action, message.counter_data
        (table, keys), (action, names) = (
            self._tables[message.table_id],
            self._actions[chosen.action_id],
        )
        match = {keys[each.field_id]: _value_of(each) for each in message.match}
        parameters = {names[each.param_id]: int.from_bytes(each.value) for each in chosen.params}
        idle_timeout_s = message.idle_timeout_ns / 1e9
        rule = Rule(switch, table, match, action, parameters, message.priority, idle_timeout_s)
        return Reading(rule, counted.packet_count, counted.byte_count)

    def _packet_in_header(self, head: bytes) -> tuple[int, ...]:
        metadata = p4r.StreamMessageResponse.FromString(head).packet.metadata
        values = sorted([(each.metadata_id, each.value) for each in metadata])
        return tuple([int.from_bytes(value) for _, value in values])

    def _encode(
        self, change: Change, key: tuple[str, _Items, int], action: tuple[str, _Items, float]
    ) -> p4r.Update:
        (table, match, priority), (name, parameters, idle_timeout_s) = key, action
        entry = fy.P4TableEntry(table, match=fy.P4TableMatch(match), priority=priority)
        if change != "delete":
            entry.action = fy.P4TableAction(name, **dict(parameters))
            entry.idle_timeout_ns = round(idle_timeout_s * 1e9)
        return p4r.Update(type=_UPDATE_TYPES[change], entity=entry.encode(self._schema))


def _value_of(field: p4r.FieldMatch) -> Value:
    match field.WhichOneof("field_match_type"):
        case "exact":
            return int.from_bytes(field.exact.value)
        case "ternary":
            return int.from_bytes(field.ternary.value), int.from_bytes(field.ternary.mask)
        case "range":
            return int.from_bytes(field.range.low), int.from_bytes(field.range.high)
        case "lpm":
            return int.from_bytes(field.lpm.value), field.lpm.prefix_len
        case _:
            return int.from_bytes(field.optional.value)

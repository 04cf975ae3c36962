"""Rules as P4Runtime's table entries, and back."""

from typing import Any

import finsy as fy
from finsy import p4entity
from finsy.proto import p4r

from control_plane.errors import ControlError
from control_plane.rules.rule import Reading, Rule

_MOST_PATTERNS = 64


class EntryCodec:
    """finsy encodes a rule. The next that differs only in exact values is a patched copy of it.

    That is several times as fast, and admitting microflows is little else.
    """

    def __init__(self, schema: fy.P4Schema) -> None:
        self._schema = schema
        self._patterns: dict[tuple[object, ...], tuple[p4r.TableEntry, list[int]]] = {}

    def encode(self, rule: Rule, into: p4r.TableEntry, key_only: bool) -> None:
        shape = (rule.table, key_only, rule.action, rule.priority, rule.idle_timeout_s, *rule.match)
        if not rule.parameters and shape in self._patterns:
            pattern, widths = self._patterns[shape]
            into.CopyFrom(pattern)
            for field, bits, value in zip(into.match, widths, rule.match.values(), strict=True):
                if not isinstance(value, int) or value >> bits:
                    break  # finsy says what is wrong with it.
                field.exact.value = value.to_bytes((value.bit_length() + 7) // 8 or 1)
            else:
                return
        into.CopyFrom(entry := self._encoded(rule, key_only))
        exact = sum(field.HasField("exact") for field in entry.match)
        if not rule.parameters and exact == len(rule.match):
            fields = self._schema.tables[rule.table].match_fields
            if len(self._patterns) >= _MOST_PATTERNS:
                self._patterns.clear()
            self._patterns[shape] = entry, [fields[name].bitwidth for name in rule.match]

    def decode(self, switch: str, message: p4r.TableEntry) -> Reading:
        entry: Any = p4entity.decode_entity(p4r.Entity(table_entry=message), self._schema)
        rule = Rule(
            switch,
            entry.table_id,
            dict(entry.match or {}),
            entry.action.name if entry.action else "",
            dict(entry.action.args) if entry.action else {},
            entry.priority,
            entry.idle_timeout_ns / 1e9,
        )
        return Reading(rule, message.counter_data.packet_count, message.counter_data.byte_count)

    def _encoded(self, rule: Rule, key_only: bool) -> p4r.TableEntry:
        entry = fy.P4TableEntry(
            rule.table, match=fy.P4TableMatch(rule.match), priority=rule.priority
        )
        if not key_only:
            entry.action = fy.P4TableAction(rule.action, **rule.parameters)
            entry.idle_timeout_ns = round(rule.idle_timeout_s * 1e9)
        try:
            return entry.encode_entry(self._schema)
        except ValueError as error:
            raise ControlError(f"[{rule}] does not fit the P4 program: {error}") from None

"""Reading and writing one table in P4Runtime's terms."""

import time
from collections.abc import Iterator

from finsy.proto import p4i, p4r
from grpc import StatusCode

from data_plane.embedded.tables import Entry, Match, Table
from data_plane.embedded.values import Refusal, decode, encode, invalid

# BMv2 repeats an idle notification at this interval until the entry is hit or deleted.
_RENOTIFY_S = 2.0
_KINDS = {
    p4i.MatchField.EXACT: "exact",
    p4i.MatchField.LPM: "lpm",
    p4i.MatchField.TERNARY: "ternary",
}


class TableAccess:
    """Checks entries against the P4Info as BMv2 does, and applies them to the table."""

    def __init__(self, info: p4i.Table, actions: dict[int, p4i.Action], table: Table) -> None:
        self.info, self.table = info, table
        self._actions = {
            ref.id: (ref, actions[ref.id], table.spec.actions.index(actions[ref.id].preamble.name))
            for ref in info.action_refs
        }
        shift, shifts = 0, {}
        for key in reversed(table.spec.keys):
            shifts[key.name], shift = shift, shift + key.bits
        self._fields = {
            field.id: (_KINDS[field.match_type], field.bitwidth, shifts[field.name])
            for field in info.match_fields
        }
        self._exact = {number for number, field in self._fields.items() if field[0] == "exact"}
        self._has_priority = any(field[0] == "ternary" for field in self._fields.values())
        self._notified: dict[Match, float] = {}

    def write(self, kind: int, message: p4r.TableEntry) -> None:
        if message.is_default_action:
            self._write_default(kind, message)
            return
        match = self._match(message)
        if kind == p4r.Update.DELETE:
            self.existing(message)
            self.table.remove(match)
            return
        if message.idle_timeout_ns and not self.info.idle_timeout_behavior:
            raise invalid("the table does not support idle timeouts")
        action, data = self._action(message.action, p4i.ActionRef.DEFAULT_ONLY)
        if kind == p4r.Update.MODIFY:
            entry = self.existing(message)
        elif match in self.table.entries:
            raise Refusal(StatusCode.ALREADY_EXISTS, "Match entry exists, use MODIFY to change it")
        elif len(self.table.entries) >= self.table.spec.size:
            raise Refusal(StatusCode.UNKNOWN, f"table {self.table.spec.name} is full")
        else:
            self.table.add(match, entry := Entry(last_hit=time.monotonic()))
        if message.HasField("counter_data"):
            entry.packets = message.counter_data.packet_count
            entry.bytes = message.counter_data.byte_count
            message.ClearField("counter_data")
        entry.action, entry.data = action, data
        entry.idle_timeout_s = message.idle_timeout_ns / 1e9
        entry.stored = message.SerializeToString()

    def existing(self, message: p4r.TableEntry) -> Entry:
        if (entry := self.table.entries.get(self._match(message))) is None:
            raise Refusal(StatusCode.NOT_FOUND, "Cannot find match entry")
        return entry

    def read(self, wanted: p4r.TableEntry) -> Iterator[tuple[p4r.TableEntry, Entry]]:
        """The default entry, the one entry that `wanted` matches, or all of them."""
        if wanted.is_default_action:
            yield self._default_message(), self.table.default
            return
        entries = list(self.table.entries.values())
        if wanted.match:
            entries = list(filter(None, [self.table.entries.get(self._match(wanted))]))
        for entry in entries:
            yield p4r.TableEntry.FromString(entry.stored), entry

    def idle(self, now: float) -> Iterator[p4r.TableEntry]:
        """The entries that are due for an idle notification."""
        earlier, self._notified = self._notified, {}
        for match, entry in self.table.entries.items():
            if 0 < entry.idle_timeout_s <= now - entry.last_hit:
                self._notified[match] = earlier.get(match, now - _RENOTIFY_S)
                if self._notified[match] <= now - _RENOTIFY_S:
                    self._notified[match] = now
                    message = p4r.TableEntry.FromString(entry.stored)
                    message.ClearField("action")
                    yield message

    def _match(self, message: p4r.TableEntry) -> Match:
        """Also rewrites the message's values in their shortest form."""
        if self._has_priority != bool(message.priority) or message.priority < 0:
            raise invalid("ternary entries, and no others, need a priority above 0")
        given = {field.field_id for field in message.match}
        if len(given) < len(message.match) or not self._exact <= given <= self._fields.keys():
            raise invalid("a match field is missing, unknown or repeated")
        key = key_mask = 0
        for field in message.match:
            kind, bits, shift = self._fields[field.field_id]
            if field.WhichOneof("field_match_type") != kind:
                raise invalid(f"match field {field.field_id} is {kind}")
            part = getattr(field, kind)
            value, mask = decode(part.value, bits), (1 << bits) - 1
            if kind == "ternary":
                mask = decode(part.mask, bits)
                part.mask = encode(mask)
            elif kind == "lpm":
                mask = mask ^ mask >> part.prefix_len if 0 <= part.prefix_len <= bits else 0
            if not mask or value & ~mask:
                raise invalid("a mask must not be empty, and the value must lie within it")
            part.value = encode(value)
            key, key_mask = key | value << shift, key_mask | mask << shift
        return key, key_mask, message.priority

    def _action(self, message: p4r.TableAction, barred_scope: int) -> tuple[int, tuple[int, ...]]:
        if message.action.action_id not in self._actions:
            raise invalid("the entry has no action of this table")
        reference, info, index = self._actions[message.action.action_id]
        if reference.scope == barred_scope:
            raise Refusal(
                StatusCode.PERMISSION_DENIED, "the action's scope does not allow this use"
            )
        given = {param.param_id: param for param in message.action.params}
        if len(message.action.params) != len(info.params) or any(
            param.id not in given for param in info.params
        ):
            raise invalid(f"{info.preamble.name} takes {len(info.params)} parameters")
        data = tuple(decode(given[param.id].value, param.bitwidth) for param in info.params)
        for param, value in zip(info.params, data, strict=True):
            given[param.id].value = encode(value)
        return index, data

    def _write_default(self, kind: int, message: p4r.TableEntry) -> None:
        if kind != p4r.Update.MODIFY or message.match:
            raise invalid("a default entry has no match, and can only be modified")
        if self.info.const_default_action_id:
            raise Refusal(StatusCode.PERMISSION_DENIED, "the default action is constant")
        entry = self.table.declared_default()
        if message.HasField("action"):
            entry.action, entry.data = self._action(message.action, p4i.ActionRef.TABLE_ONLY)
        self.table.default = entry

    def _default_message(self) -> p4r.TableEntry:
        default = self.table.default
        info = next(info for _, info, index in self._actions.values() if index == default.action)
        message = p4r.TableEntry(table_id=self.info.preamble.id, is_default_action=True)
        message.action.action.action_id = info.preamble.id
        for param, value in zip(info.params, default.data, strict=True):
            message.action.action.params.add(param_id=param.id, value=encode(value))
        return message

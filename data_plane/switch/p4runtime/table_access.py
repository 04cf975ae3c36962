"""Reading and writing one table in P4Runtime's terms."""

import math
import time
from collections.abc import Iterator

from finsy.proto import p4i, p4r
from grpc import StatusCode

from data_plane.switch.p4runtime.matches import KeyCodec
from data_plane.switch.p4runtime.values import Refusal, decode, encode, invalid
from data_plane.switch.tables import Entry, Match, Table

# BMv2 repeats an idle notification at this interval until the entry is hit or deleted.
_RENOTIFY_S = 2.0


class TableAccess:
    """Checks entries against the P4Info as BMv2 does, and applies them to the table."""

    def __init__(self, info: p4i.Table, actions: dict[int, p4i.Action], table: Table) -> None:
        self.info, self.table = info, table
        self._actions = {
            ref.id: (ref, actions[ref.id], table.spec.actions.index(actions[ref.id].preamble.name))
            for ref in info.action_refs
        }
        self._keys = KeyCodec(info, table.spec)
        self._infos = {index: action for _, action, index in self._actions.values()}
        self._notified: dict[Match, float] = {}
        self._none_idle_before = math.inf

    def write(self, kind: int, message: p4r.TableEntry) -> None:
        if message.is_default_action:
            self._write_default(kind, message)
            return
        if self.info.is_const_table:
            raise Refusal(StatusCode.PERMISSION_DENIED, "the table's entries are constant")
        match = self._keys.decode(message)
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
        entry.action, entry.data = action, data
        entry.idle_timeout_ns, entry.metadata = message.idle_timeout_ns, message.metadata
        if entry.idle_timeout_ns > 0:
            self._none_idle_before = min(self._none_idle_before, _idle_at(entry))

    def existing(self, message: p4r.TableEntry) -> Entry:
        if (entry := self.table.entries.get(self._keys.decode(message))) is None:
            raise Refusal(StatusCode.NOT_FOUND, "Cannot find match entry")
        return entry

    def read(self, wanted: p4r.TableEntry) -> Iterator[tuple[p4r.TableEntry, Entry]]:
        """The default entry, the one entry that `wanted` matches, or all of them."""
        if wanted.is_default_action:
            yield self._message(None, self.table.default), self.table.default
            return
        for match in [self._keys.decode(wanted)] if wanted.match else list(self.table.entries):
            if entry := self.table.entries.get(match):
                yield self._message(match, entry), entry

    def idle(self, now: float) -> Iterator[p4r.TableEntry]:
        """The entries that are due for an idle notification.

        A hit only puts an entry's time off, so the table is not swept before the earliest.
        """
        if now < self._none_idle_before:
            return
        ageing = {m: entry for m, entry in self.table.entries.items() if entry.idle_timeout_ns > 0}
        self._none_idle_before = min(map(_idle_at, ageing.values()), default=math.inf)
        earlier, self._notified = self._notified, {}
        for match, entry in ageing.items():
            if _idle_at(entry) <= now:
                self._notified[match] = earlier.get(match, now - _RENOTIFY_S)
                if self._notified[match] <= now - _RENOTIFY_S:
                    self._notified[match] = now
                    message = self._message(match, entry)
                    message.ClearField("action")
                    yield message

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

    def _message(self, match: Match | None, entry: Entry) -> p4r.TableEntry:
        """Without a match, it is the default entry."""
        message = p4r.TableEntry(
            table_id=self.info.preamble.id,
            is_default_action=match is None,
            idle_timeout_ns=entry.idle_timeout_ns,
            metadata=entry.metadata,
        )
        if match:
            self._keys.encode(match, message)
        info = self._infos[entry.action]
        message.action.action.action_id = info.preamble.id
        for param, value in zip(info.params, entry.data, strict=True):
            message.action.action.params.add(param_id=param.id, value=encode(value))
        return message


def _idle_at(entry: Entry) -> float:
    return entry.last_hit + entry.idle_timeout_ns / 1e9

"""Reading and writing one table in P4Runtime's terms."""

import math
from collections.abc import Iterator

from finsy.proto import p4i, p4r
from grpclib.const import Status

from data_plane.switch.p4runtime.actions import ActionCodec, ActionProfile
from data_plane.switch.p4runtime.cells import Cell, check_meter_config
from data_plane.switch.p4runtime.keys import KeyCodec
from data_plane.switch.p4runtime.values import Refusal, invalid
from data_plane.switch.pipeline import Clock
from data_plane.switch.tables import Entry, Match, Table

# BMv2 repeats an idle notification at this interval until the entry is hit or deleted.
_RENOTIFY_NS = 2 * 10**9


class TableAccess:
    """Checks entries against the P4Info as BMv2 does, and applies them to the table."""

    def __init__(
        self, info: p4i.Table, keys: KeyCodec, actions: ActionCodec, table: Table, clock: Clock
    ) -> None:
        self.info, self._table, self._layout, self._clock = info, table, table.layout, clock
        self.can_age = bool(info.idle_timeout_behavior)
        self._id, self._is_constant = info.preamble.id, info.is_const_table
        self._keys, self.actions = keys, actions
        self.profile: ActionProfile | None = None
        self.has_counter = bool(table.layout.declaration["with_counters"])
        self.has_meter = bool(table.layout.meter)
        self._notified: dict[Match, int] = {}
        self._none_idle_before = math.inf

    def use_profile(self, profile: ActionProfile) -> None:
        """Compiled code reads a member as one of this table's actions, so it must be one."""
        ours, theirs = (
            [(action["name"], each.parameter_bytes(action)) for action in each.actions]
            for each in (self._layout, profile.layout)
        )
        if not self._layout.profile or ours != theirs:
            raise ValueError(f"table {self._layout.name} does not fit its action profile")
        self.profile = profile

    def write(self, kind: int, message: p4r.TableEntry) -> None:
        if message.is_default_action:
            self._write_default(kind, message)
            return
        if self._is_constant:
            raise Refusal(Status.PERMISSION_DENIED, "the table's entries are constant")
        match, table = self._keys.decode(message), self._table
        if kind == p4r.Update.DELETE:
            entry = self._existing(match)
            table.remove(match)
            if self.profile:
                self.profile.detach(entry)
            return
        self._check_resources(message)
        action = None if self.profile else self.actions.decode(message.action.action)
        if kind == p4r.Update.MODIFY:
            entry = self._existing(match)
        elif match in table.entries:
            raise Refusal(Status.ALREADY_EXISTS, "Match entry exists, use MODIFY to change it")
        elif len(table.entries) >= self._layout.size:
            raise Refusal(Status.UNKNOWN, f"table {self._layout.name} is full")
        else:
            entry = Entry(self._layout)
            entry[self._layout.last_hit_at] = self._clock()
        if self.profile:
            self.profile.attach(entry, message.action)
        elif action:
            entry.set_action(self._layout, *action)
        if kind == p4r.Update.INSERT:
            table.add(match, entry)
        self._set_resources(entry, message)

    def set_indirect_default(self, action: p4r.TableAction | None) -> None:
        """A member or a group of its profile, as only BMv2's command line can set, or none."""
        if not self.profile:
            raise invalid(f"table {self._layout.name} has no action profile")
        if action is None:
            self.profile.detach(self._table.default)
            self._table.reset_default()
        else:
            self.profile.attach(self._table.default, action)

    def existing(self, message: p4r.TableEntry) -> Entry:
        return self._existing(self._keys.decode(message))

    def counter(self, entry: Entry) -> Cell:
        if not self.has_counter:
            raise invalid("the table has no direct counter")
        return Cell(entry, self._layout.counter_at)

    def meter(self, entry: Entry) -> Cell:
        if not self.has_meter:
            raise invalid("the table has no direct meter")
        return Cell(entry, self._layout.meter_at)

    def read(self, wanted: p4r.TableEntry) -> Iterator[tuple[p4r.TableEntry, Entry]]:
        """The default entry, the one entry that `wanted` matches, or all of them."""
        table = self._table
        if wanted.is_default_action:
            yield self._message(None, table.default), table.default
            return
        for match in [self._keys.decode(wanted)] if wanted.match else list(table.entries):
            if (entry := table.entries.get(match)) is not None:
                yield self._message(match, entry), entry

    def idle(self) -> Iterator[p4r.TableEntry]:
        """The entries that are due for an idle notification.

        A hit only puts an entry's time off, so the table is not swept before the earliest.
        """
        if (now := self._clock()) < self._none_idle_before:
            return
        entries = self._table.entries
        ageing = {m: self._idle_at(e) for m, e in entries.items() if e.idle_timeout_ns > 0}
        self._none_idle_before = min(ageing.values(), default=math.inf)
        earlier, self._notified = self._notified, {}
        for match in (match for match, idle_at in ageing.items() if idle_at <= now):
            self._notified[match] = earlier.get(match, now - _RENOTIFY_NS)
            if self._notified[match] <= now - _RENOTIFY_NS:
                self._notified[match] = now
                message = self._message(match, entries[match])
                message.ClearField("action")
                yield message

    def idle_ns(self, entry: Entry) -> int:
        return self._clock() - entry[self._layout.last_hit_at]

    def _idle_at(self, entry: Entry) -> int:
        return entry[self._layout.last_hit_at] + entry.idle_timeout_ns

    def _existing(self, match: Match) -> Entry:
        if (entry := self._table.entries.get(match)) is None:
            raise Refusal(Status.NOT_FOUND, "Cannot find match entry")
        return entry

    def _check_resources(self, message: p4r.TableEntry) -> None:
        if message.idle_timeout_ns < 0 or message.HasField("time_since_last_hit"):
            raise invalid("an idle timeout is not negative, and the last hit cannot be written")
        if message.idle_timeout_ns and not self.can_age:
            raise invalid("the table does not support idle timeouts")
        if self._layout.profile and not self.profile:
            raise invalid("the P4Info lacks the table's action profile")
        if message.HasField("meter_config"):
            self.meter(self._table.default)
            check_meter_config(message.meter_config)

    def _set_resources(self, entry: Entry, message: p4r.TableEntry) -> None:
        if message.HasField("counter_data"):
            Cell(entry, self._layout.counter_at).set_counted(message.counter_data)
        if message.HasField("meter_config"):
            self.meter(entry).set_meter_config(message.meter_config)
        entry.idle_timeout_ns, entry.metadata = message.idle_timeout_ns, message.metadata
        entry.controller_metadata = message.controller_metadata
        if entry.idle_timeout_ns > 0:
            self._none_idle_before = min(self._none_idle_before, self._idle_at(entry))

    def _write_default(self, kind: int, message: p4r.TableEntry) -> None:
        if kind != p4r.Update.MODIFY or message.match:
            raise invalid("a default entry has no match, and can only be modified")
        if self.info.const_default_action_id:
            raise Refusal(Status.PERMISSION_DENIED, "the default action is constant")
        if self._layout.profile:
            raise invalid("a table with an action profile has no default entry to modify")
        if message.HasField("action"):
            action = self.actions.decode(message.action.action, p4i.ActionRef.TABLE_ONLY)
            self._table.default.set_action(self._layout, *action)
        else:
            self._table.reset_default()

    def _message(self, match: Match | None, entry: Entry) -> p4r.TableEntry:
        """Without a match, it is the default entry."""
        message = p4r.TableEntry(table_id=self._id, idle_timeout_ns=entry.idle_timeout_ns)
        if entry.metadata or entry.controller_metadata:
            message.metadata, message.controller_metadata = (
                entry.metadata,
                entry.controller_metadata,
            )
        if match is None:
            message.is_default_action = True
        if match:
            self._keys.encode(match, message)
        if match and self.profile:
            message.action.CopyFrom(self.profile.action_of(entry))
        else:
            self.actions.encode(entry, message.action.action)
        return message

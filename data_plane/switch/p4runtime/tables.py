"""Reading and writing one table in P4Runtime's terms."""

import math
from collections.abc import Iterator

from finsy.proto import p4i, p4r
from grpclib.const import Status

from data_plane.switch.compiler.layout import TableLayout
from data_plane.switch.p4runtime.actions import ActionCodec, ActionProfile
from data_plane.switch.p4runtime.cells import Cell, check_meter_config
from data_plane.switch.p4runtime.values import Refusal, decode, encode, invalid
from data_plane.switch.pipeline import Clock
from data_plane.switch.tables import Entry, Match, Table, prefix_mask

# BMv2 repeats an idle notification at this interval until the entry is hit or deleted.
_RENOTIFY_NS = 2 * 10**9


class TableAccess:
    """Checks entries against the P4Info as BMv2 does, and applies them to the table."""

    def __init__(
        self, info: p4i.Table, actions: dict[int, p4i.Action], table: Table, clock: Clock
    ) -> None:
        self.info, self._table, self._layout, self._clock = info, table, table.layout, clock
        self._id, self._is_constant = info.preamble.id, info.is_const_table
        self.actions = ActionCodec(info, actions, table.layout)
        self.profile: ActionProfile | None = None
        self.has_counter = bool(table.layout.declaration["with_counters"])
        self.has_meter = bool(table.layout.meter)
        self._keys = KeyCodec(info, table.layout)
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
        if message.idle_timeout_ns and not self.info.idle_timeout_behavior:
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


class KeyCodec:
    """A table's keys, between P4Runtime's messages and our integers."""

    def __init__(self, info: p4i.Table, layout: TableLayout) -> None:
        keys = {key.name: key for key in layout.keys}
        self._fields = {}
        for field in info.match_fields:
            kind, key = (
                p4i.MatchField.MatchType.Name(field.match_type).lower(),
                keys.pop(field.name),
            )
            # p4c writes an optional key into the JSON as a ternary one.
            if field.bitwidth > key.bits or key.kind not in (
                kind,
                kind.replace("optional", "ternary"),
            ):
                raise ValueError(f"{field.name} is another key in the P4Info")
            self._fields[field.id] = kind, field.bitwidth, key.shift
        # The bits of an exact key that the P4Info does not mention must be 0.
        self._exact_mask = sum(
            ((1 << k.bits) - 1) << k.shift for k in layout.keys if k.kind == "exact"
        )
        self._exact = {number for number, field in self._fields.items() if field[0] == "exact"}
        self._has_priority = any(
            kind not in ("exact", "lpm") for kind, _, _ in self._fields.values()
        )

    def decode(self, message: p4r.TableEntry) -> Match:
        if self._has_priority != bool(message.priority) or message.priority < 0:
            raise invalid(
                "ternary, range and optional entries, and no others, need a priority above 0"
            )
        given = {field.field_id for field in message.match}
        if len(given) < len(message.match) or not self._exact <= given <= self._fields.keys():
            raise invalid("a match field is missing, unknown or repeated")
        key, key_mask, ranges, length = 0, self._exact_mask, [], 0
        for field in message.match:
            kind, bits, shift = self._fields[field.field_id]
            if not field.HasField(kind):  # type: ignore[arg-type]
                raise invalid(f"match field {field.field_id} is {kind}")
            part, mask = getattr(field, kind), (1 << bits) - 1
            if kind == "range":
                low, high = decode(part.low, bits), decode(part.high, bits)
                if low > high or (low, high) == (0, mask):
                    raise invalid("a range must not be empty, and a full one must be left out")
                ranges.append((mask << shift, low << shift, high << shift))
                continue
            value = decode(part.value, bits)
            if kind == "ternary":
                mask = decode(part.mask, bits)
            elif kind == "lpm":
                if not 0 < (length := part.prefix_len) <= bits:
                    raise invalid(f"a prefix of this field has 1 to {bits} bits")
                mask = prefix_mask(bits, length)
            if (kind == "ternary" and not mask) or value & ~mask:
                raise invalid("a mask must not be empty, and the value must lie within it")
            key, key_mask = key | value << shift, key_mask | mask << shift
        return Match(key, key_mask, message.priority, tuple(sorted(ranges)), length)

    def encode(self, match: Match, message: p4r.TableEntry) -> None:
        """Fill in the message's key, leaving out the fields that match anything."""
        message.priority, add = match.priority, message.match.add
        for number, (kind, bits, shift) in self._fields.items():
            whole = (1 << bits) - 1
            value, mask = match.value >> shift & whole, match.mask >> shift & whole
            if kind == "range":
                for _, low, high in (each for each in match.ranges if each[0] == whole << shift):
                    if (low, high) != (0, whole << shift):
                        part = add(field_id=number).range
                        part.low, part.high = encode(low >> shift), encode(high >> shift)
            elif match.prefix_length if kind == "lpm" else mask:
                field = add(field_id=number)
                getattr(field, kind).value = encode(value)
                if kind == "ternary":
                    field.ternary.mask = encode(mask)
                elif kind == "lpm":
                    field.lpm.prefix_len = match.prefix_length

"""Match-action tables, kept in the form that compiled code looks up. abi.py describes that form."""

import builtins
from collections.abc import Sequence
from typing import NamedTuple

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.errors import within
from data_plane.switch.compiler.layout import Json, TableLayout, natural
from data_plane.switch.memory import Block

# The bits of one field within the whole key, and the lowest and highest that they may be there.
Range = tuple[int, int, int]
# In the JSON the lowest priority wins, and in P4Runtime the highest.
_TOP_PRIORITY = (1 << 31) - 1
_ORDER_BITS = 32
_FEWEST_SLOT_BITS = 3
# A small table can afford so many slots that look-ups seldom collide. One that has grown large is
# filling up, and grows faster, since each move costs as much as its entries did.
_LARGE_FROM_BITS, _SLOTS_A_KEY_IF_SMALL, _SLOTS_A_KEY_IF_LARGE = 8, 8, 3


class Match(NamedTuple):
    """An entry's key, over all key fields as one integer."""

    value: int
    mask: int
    priority: int = 0
    ranges: tuple[Range, ...] = ()
    prefix_length: int = 0


def prefix_mask(bits: int, length: int) -> int:
    """BMv2 counts a prefix from the top of the field's first whole byte, unlike the standard."""
    whole = (1 << bits) - 1
    return whole ^ whole >> max(0, length - -bits % 8)


class Action(Block):
    """An action's number and data: a default entry, a profile's member, or how an entry begins."""

    __slots__ = ("action", "data")

    def set_action(self, layout: TableLayout, action: int, data: Sequence[int]) -> None:
        self.action, self.data = action, tuple(data)
        self[0], at = action, abi.WORD
        sizes = layout.parameter_bytes(layout.actions[action]) if action != abi.NO_ACTION else ()
        for size, value in zip(sizes, data, strict=True):
            self.set_wide(at, size, value)
            at += size


class Entry(Action):
    """Besides what compiled code uses, it keeps what the controller wrote with it."""

    __slots__ = ("controller_metadata", "idle_timeout_ns", "metadata")

    def __init__(self, layout: TableLayout) -> None:
        super().__init__(layout.entry_bytes, kind=layout.name)
        self.idle_timeout_ns = self.controller_metadata = 0
        self.metadata: builtins.bytes = b""


class Table:
    def __init__(self, layout: TableLayout, memory: Block) -> None:
        """`memory` is the switch's."""
        self.layout, self._memory = layout, memory
        self.entries: dict[Match, Entry] = {}
        self._groups: dict[int, _Group] = {}
        self._published, self._added = Block(0), 0
        self.default = Entry(layout)
        memory[layout.offset + abi.DEFAULT_ENTRY] = self.default.address
        if layout.is_exact:
            self._groups[(1 << layout.bits) - 1] = _Group(layout)
        self._publish()
        with within("table", layout.declaration):
            self.reset_default()
            self._add_declared_entries()

    def _add_declared_entries(self) -> None:
        layout = self.layout
        for each in layout.declaration.get("entries") or ():
            if (match := self._declared_match(each)) not in self.entries:
                entry = Entry(layout)
                entry.set_action(layout, *self._declared_action(each["action_entry"]))
                self.add(match, entry)

    def reset_default(self) -> None:
        self.default.set_action(
            self.layout, *self._declared_action(self.layout.declaration.get("default_entry"))
        )

    def add(self, match: Match, entry: Entry) -> None:
        """The highest priority wins, then the longest prefix, then the earliest entry."""
        layout, self._added = self.layout, self._added + 1
        importance = 1 + (match.priority or match.prefix_length)
        entry[layout.rank_at] = (importance << _ORDER_BITS) - self._added % (1 << _ORDER_BITS)
        entry.set_wide(layout.key_at, layout.key_bytes, match.value)
        if layout.has_ranges:
            low = sum(low for _, low, _ in match.ranges)
            high = ~sum(bits - high for bits, _, high in match.ranges)
            entry.set_wide(layout.bounds_at, layout.key_bytes, low)
            entry.set_wide(layout.bounds_at + layout.key_bytes, layout.key_bytes, high)
        if match.mask not in self._groups:
            self._groups[match.mask] = _Group(layout)
        self.entries[match] = entry
        if self._groups[match.mask].add(match.value, entry):
            self._publish()

    def remove(self, match: Match) -> None:
        group = self._groups[match.mask]
        group.remove(match.value, self.entries.pop(match))
        if not (group.lists or self.layout.is_exact):
            del self._groups[match.mask]
            self._publish()

    def _publish(self) -> None:
        """Point the switch's memory at the hash tables as they now are."""
        layout, memory = self.layout, self._memory
        if layout.is_exact:
            [group] = self._groups.values()
            group.describe(memory, layout.offset)
            return
        size = abi.GROUP_MASK + layout.key_bytes
        self._published = groups = Block(size * len(self._groups))
        best_first = sorted(self._groups.items(), key=lambda item: -item[1].best_rank)
        for number, (mask, group) in enumerate(best_first):
            group.describe(groups, number * size)
            groups[number * size + abi.BEST_RANK] = group.best_rank
            groups.set_wide(number * size + abi.GROUP_MASK, layout.key_bytes, mask)
        memory[layout.offset + abi.GROUPS] = groups.address
        memory[layout.offset + abi.GROUP_COUNT] = len(best_first)

    def _declared_action(self, declared: Json | None) -> tuple[int, list[int]]:
        if not declared:
            return abi.NO_ACTION, []
        number = [action["id"] for action in self.layout.actions].index(declared["action_id"])
        data = zip(
            declared["action_data"], self.layout.actions[number]["runtime_data"], strict=True
        )
        return number, [int(value, 16) % (1 << each["bitwidth"]) for value, each in data]

    def _declared_match(self, declared: Json) -> Match:
        if self.layout.profile:
            raise ValueError(f"table {self.layout.name} has both entries and an action profile")
        value, whole_mask, ranges, length = 0, 0, [], 0
        for key, part in zip(self.layout.keys, declared["match_key"], strict=True):
            mask = (1 << key.bits) - 1
            if key.kind == "range":
                low, high = ((int(part[end], 16) & mask) << key.shift for end in ("start", "end"))
                ranges.append((mask << key.shift, low, high))
                continue
            if key.kind == "lpm":
                mask = prefix_mask(key.bits, length := natural(part["prefix_length"]))
            elif key.kind != "exact" and "mask" in part:
                mask &= int(part["mask"], 16)
            value |= (int(part["key"], 16) & mask) << key.shift
            whole_mask |= mask << key.shift
        has_priority = any(key.kind not in ("exact", "lpm") for key in self.layout.keys)
        priority = (_TOP_PRIORITY - natural(declared["priority"], _TOP_PRIORITY)) * has_priority
        return Match(value, whole_mask, priority, tuple(ranges), length)


class _Group:
    """The entries of one mask, in a hash table with linear probing.

    A slot holds the best entry of one value, which leads to the others in order of rank.
    """

    def __init__(self, layout: TableLayout) -> None:
        self._layout, self.best_rank = layout, 0
        self.lists: dict[int, list[Entry]] = {}
        self._resize(_FEWEST_SLOT_BITS)

    def describe(self, memory: Block, offset: int) -> None:
        memory[offset + abi.SLOTS] = self._slots.address
        if self._layout.is_indexed:
            memory[offset + abi.LAST_SLOT] = len(self._values) - 1
        else:
            memory[offset + abi.SHIFT] = 64 - self._slot_bits

    def add(self, value: int, entry: Entry) -> bool:
        """Says whether the table has moved, or its best rank has changed."""
        before, rank_at = (self._slots, self.best_rank), self._layout.rank_at
        self.best_rank = max(self.best_rank, entry[rank_at])
        (alike := self.lists.setdefault(value, [])).append(entry)
        if len(alike) > 1:
            alike.sort(key=lambda each: -each[rank_at])
        if self._layout.is_indexed:
            if value + 1 >= len(self._values):
                self._resize((value + 1).bit_length())
        elif self._slot_bits < _LARGE_FROM_BITS:
            if _SLOTS_A_KEY_IF_SMALL * len(self.lists) > len(self._values):
                self._resize(self._slot_bits + 1)
        elif _SLOTS_A_KEY_IF_LARGE * len(self.lists) > len(self._values):
            self._resize(self._slot_bits + 2)
        self._link(value)
        return before[0] is not self._slots or (
            before[1] != self.best_rank and not self._layout.is_exact
        )

    def remove(self, value: int, entry: Entry) -> None:
        self.lists[value].remove(entry)
        if self.lists[value]:
            self._link(value)
            return
        del self.lists[value]
        slot = self._slot_of(value)
        self._values[slot], self._slots[abi.WORD * slot] = None, 0
        # The values that follow the gap may have been pushed past it, so they are put in again.
        while not self._layout.is_indexed:
            slot = (slot + 1) % len(self._values)
            if (following := self._values[slot]) is None:
                break
            self._values[slot], self._slots[abi.WORD * slot] = None, 0
            self._link(following)

    def _resize(self, slot_bits: int) -> None:
        kind = self._layout.name
        self._slot_bits, self._slots = slot_bits, Block(abi.WORD << slot_bits, kind=kind)
        self._values: list[int | None] = [None] * (1 << slot_bits)
        for value, entries in self.lists.items():
            slot = self._slot_of(value)
            self._values[slot], self._slots[abi.WORD * slot] = value, entries[0].address

    def _link(self, value: int) -> None:
        address, slot = 0, self._slot_of(value)
        for entry in reversed(self.lists[value]):
            entry[self._layout.next_at], address = address, entry.address
        self._values[slot], self._slots[abi.WORD * slot] = value, address

    def _slot_of(self, value: int) -> int:
        """The slot that has the value, or else the one where it belongs."""
        if self._layout.is_indexed:
            return value
        mixed = 0
        for at in range(0, 8 * self._layout.key_bytes, 64):
            mixed = (mixed + (value >> at)) * abi.HASH_FACTOR % (1 << 64)
        slot = mixed >> 64 - self._slot_bits
        while self._values[slot] not in (None, value):
            slot = (slot + 1) % len(self._values)
        return slot

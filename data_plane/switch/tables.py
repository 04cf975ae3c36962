"""Match-action tables."""

import builtins
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

# The bits of one field within the whole key, and the lowest and highest that they may be there.
Range = tuple[int, int, int]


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


@dataclass(frozen=True)
class KeySpec:
    name: str
    bits: int
    shift: int


@dataclass(frozen=True)
class TableSpec:
    """A table as the program declares it. Actions are known by their place in `actions`."""

    name: str
    keys: tuple[KeySpec, ...]
    actions: tuple[str, ...]
    default_action: int
    default_data: tuple[int, ...]
    size: int
    entries: tuple[tuple[Match, int, tuple[int, ...]], ...]


@dataclass(slots=True)
class Counter:
    packets: int = 0
    bytes: int = 0


@dataclass(slots=True)
class Entry(Counter):
    """An entry with its direct counter. `metadata` is the controller's, and is only kept."""

    action: int = 0
    data: tuple[int, ...] = ()
    metadata: builtins.bytes = b""
    idle_timeout_ns: int = 0
    last_hit: float = 0.0
    rank: tuple[int, int] = (0, 0)


class Table:
    """Keeps one dictionary for each mask in use, so a lookup costs a probe a mask."""

    def __init__(self, spec: TableSpec) -> None:
        self.spec = spec
        self.default = self.declared_default()
        self.entries: dict[Match, Entry] = {}
        self._plain = ((1 << sum(key.bits for key in spec.keys)) - 1, 0, (), 0)
        self._groups: dict[tuple[int, int, tuple[Range, ...], int], dict[int, Entry]] = {}
        self._added = 0
        self.find: Callable[[int], Entry | None] = self.entries.get  # type: ignore[assignment]
        for match, action, data in spec.entries:
            if match not in self.entries:
                self.add(match, Entry(action=action, data=data))

    def declared_default(self) -> Entry:
        return Entry(action=self.spec.default_action, data=self.spec.default_data)

    def add(self, match: Match, entry: Entry) -> None:
        """The highest priority wins, then the longest prefix, then the earliest entry."""
        self._added += 1
        entry.rank = (match.priority or match.prefix_length, -self._added)
        self.entries[match] = self._groups.setdefault(match[1:], {})[match.value] = entry
        self._choose_lookup()

    def remove(self, match: Match) -> None:
        del self.entries[match], self._groups[match[1:]][match.value]
        if not self._groups[match[1:]]:
            del self._groups[match[1:]]
        self._choose_lookup()

    def _choose_lookup(self) -> None:
        only_exact = len(self._groups) == 1 and self._plain in self._groups
        self.find = self._groups[self._plain].get if only_exact else self._search

    def _search(self, key: int) -> Entry | None:
        best = None
        for (mask, _, ranges, _), entries in self._groups.items():
            entry = entries.get(key & mask)
            if entry is None or (best is not None and entry.rank < best.rank):
                continue
            if not ranges or all(low <= key & bits <= high for bits, low, high in ranges):
                best = entry
        return best

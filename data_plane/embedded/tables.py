"""Match-action tables."""

import builtins
from collections.abc import Callable
from dataclasses import dataclass

# An entry's value, mask and priority, over all key fields as one integer.
Match = tuple[int, int, int]


@dataclass(frozen=True)
class KeySpec:
    name: str
    bits: int


@dataclass(frozen=True)
class TableSpec:
    """A table as the program declares it. Actions are known by their place in `actions`."""

    name: str
    keys: tuple[KeySpec, ...]
    actions: tuple[str, ...]
    default_action: int
    default_data: tuple[int, ...]
    size: int


@dataclass(slots=True)
class Counter:
    packets: int = 0
    bytes: int = 0


@dataclass(slots=True)
class Entry(Counter):
    """An entry with its direct counter. `stored` is the P4Runtime message that a read returns."""

    action: int = 0
    data: tuple[int, ...] = ()
    stored: builtins.bytes = b""
    idle_timeout_s: float = 0.0
    last_hit: float = 0.0
    rank: tuple[int, int] = (0, 0)


class Table:
    """Keeps one dictionary for each mask in use, so a lookup costs a probe a mask."""

    def __init__(self, spec: TableSpec) -> None:
        self.spec = spec
        self.default = self.declared_default()
        self.entries: dict[Match, Entry] = {}
        self._whole = (1 << sum(key.bits for key in spec.keys)) - 1
        self._groups: dict[tuple[int, int], dict[int, Entry]] = {}
        self._added = 0
        self.find: Callable[[int], Entry | None] = self._search

    def declared_default(self) -> Entry:
        return Entry(action=self.spec.default_action, data=self.spec.default_data)

    def add(self, match: Match, entry: Entry) -> None:
        """The highest priority wins, then the longest prefix, then the earliest entry."""
        value, mask, priority = match
        self._added += 1
        entry.rank = (priority or mask, -self._added)
        self.entries[match] = self._groups.setdefault((mask, priority), {})[value] = entry
        self._choose_lookup()

    def remove(self, match: Match) -> None:
        value, mask, priority = match
        del self.entries[match], self._groups[mask, priority][value]
        if not self._groups[mask, priority]:
            del self._groups[mask, priority]
        self._choose_lookup()

    def _choose_lookup(self) -> None:
        only_exact = len(self._groups) == 1 and (self._whole, 0) in self._groups
        self.find = self._groups[self._whole, 0].get if only_exact else self._search

    def _search(self, key: int) -> Entry | None:
        best = None
        for (mask, _), entries in self._groups.items():
            entry = entries.get(key & mask)
            if entry is not None and (best is None or entry.rank > best.rank):
                best = entry
        return best

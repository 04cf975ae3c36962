"""The one array of Source records, in which each set of flows has a stretch.

Usually one set has it all. If traffic never pauses, a set's frames and transfers outlast its slot,
and the next set takes other records meanwhile.
"""

import ctypes
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

from data_plane.simulator import records
from data_plane.simulator.history import step_at
from data_plane.switch.compiler.abi import READS_BYTES
from data_plane.switch.memory import Block


class Owner(Protocol):
    """A set of flows, which has the records with these `numbers`."""

    numbers: range

    def is_live(self) -> bool:
        """Whether it still needs them."""

    def intercept(self, host: str, frame: bytes, tag: Any) -> bytes | None:
        """Gets a frame that has reached a host, and gives the bytes for compiled code to check."""


class SourceTable:
    def __init__(self, world: records.World) -> None:
        self._world, self._reads = world, Block(2 * READS_BYTES)
        world.reads = self._reads.address + -self._reads.address % READS_BYTES
        self.owners: list[Owner] = []
        self.names: list[str] = []
        """The flow of each record. It is empty for replies, and for others with no goodput."""
        self._allocate(0)

    def claim(self, owner: Owner, names: Sequence[str]) -> range:
        """Zeroed records, one for each name."""
        self.owners = [each for each in self.owners if each.is_live()]
        taken = [each.numbers for each in self.owners]
        fits_below = all(len(names) <= each.start for each in taken)
        first = 0 if fits_below else max(each.stop for each in taken)
        end = first + len(names)
        if not taken or end > len(self.records):
            kept, old = self.fields[: first if taken else 0].tobytes(), self.names
            self._allocate(end)
            ctypes.memmove(self.records, kept, len(kept))
            self.names = (old + [""] * end)[:end]
        self.fields[first:end], self.names[first:end] = 0, names
        self.owners.append(owner)
        return range(first, end)

    def owner_of(self, number: int) -> Owner:
        return next(each for each in self.owners if number in each.numbers)

    def arrived_bytes(self) -> Counter[str]:
        """The goodput so far, by flow."""
        found = Counter[str]()
        for name, count in zip(self.names, self.fields["arrived_bytes"].tolist(), strict=True):
            found[name] += count
        return found

    def is_in_slot(self, number: int, sent_ps: int) -> bool:
        source = self.records[number]
        return bool(source.slot_from_ps <= sent_ps < source.slot_until_ps)

    def counts_of(self, number: int, sent_ps: int) -> records.Counts:
        """Where a source's frame is counted, as in compiled code."""
        offset = 0 if self.is_in_slot(number, sent_ps) else records.COUNTS_BYTES
        return records.Counts.from_address(self.records[number].counts + offset)

    def count_in_step(self, number: int, sent_ps: int, fate: str) -> None:
        """Add a frame that Python has handled to one of the arrays of its slot's Steps."""
        if address := self.counts_of(number, sent_ps).steps:
            steps = records.Steps.from_address(address)
            getattr(steps, fate)[step_at((sent_ps - steps.start_ps) * steps.steps_a_ps)] += 1

    def _allocate(self, count: int) -> None:
        world, self.records = self._world, records.new_records(records.Source, count)
        self.fields = records.as_array(self.records)
        world.sources, world.footprints_a_hop = ctypes.addressof(self.records), count + 1
        self._footprints = records.new_records(
            records.Footprint, world.footprints_a_hop * records.FOOTPRINTS_A_SOURCE
        )
        world.footprints = ctypes.addressof(self._footprints)

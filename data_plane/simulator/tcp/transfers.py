"""The hosts' TCP, from Python: its compiled code, its memory, and its rows of results."""

import ctypes
import importlib
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import numpy as np

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.compiled import address_of, entry_point
from data_plane.simulator.offers import HostSettings, TransferOffer
from data_plane.simulator.records import World
from data_plane.simulator.source_table import Owner, SourceTable
from data_plane.simulator.tcp import alone, congestion, stack
from data_plane.simulator.tcp.records import (
    CLOSED,
    EACH_MARK,
    NO_ECN,
    STAMP_BYTES,
    TIMER_BYTES,
    TRANSFER_BYTES,
    UNTIL_CWR,
    Connection,
    Segment,
    Stack,
    Transfer,
)
from data_plane.switch.memory import address_in, mapped

_ROOM_BYTES = 1 << 21
_MODULES = ("counting", "tcp/records", "tcp/protocol", "tcp/segments", "tcp/alone")
_ENTRY_POINTS = [entry_point(f, *_MODULES) for f in (stack.send, stack.receive, alone.time_alone)]


@cache
def _congestion_control(name: str) -> tuple[list[Any], bool]:
    """Its entry points, and whether it needs an echo of each mark."""
    module = importlib.import_module(f"{congestion.__name__}.{name}")
    entry_points = [entry_point(each, *_MODULES) for each in (module.on_ack, module.on_loss)]
    return entry_points, getattr(module, "COUNTS_MARKS", False)


class Transfers:
    """A transfer is known by the number of its row. Rows are dropped with their sources."""

    def __init__(self, world: World, sources: SourceTable, settings: HostSettings) -> None:
        self._world, self._sources, self._stack = world, sources, Stack()
        self.request_s: Mapping[str, float] = {}
        self._rows, self._first_row = np.zeros(0, np.dtype(Transfer)), 0
        self._first_rows: dict[Owner, int] = {}
        self._memory: list[memoryview] = []
        self._timers = memoryview(b"")
        own = self._stack
        own.segment, own.alone = self._new(ctypes.sizeof(Segment)), self._new(alone.ALONE_BYTES)
        entry_points, counts_marks = _congestion_control(settings.congestion_control)
        own.on_ack, own.on_loss = map(address_of, entry_points)
        own.has_probes = settings.rack_tlp
        own.echo = EACH_MARK if counts_marks else UNTIL_CWR if settings.ecn else NO_ECN
        world.tcp = ctypes.addressof(own)
        world.tcp_send, world.tcp_receive, own.time_alone = map(address_of, _ENTRY_POINTS)

    @property
    def memory_bytes(self) -> int:
        """All but its rows."""
        return sum(each.nbytes for each in (*self._memory, self._timers))

    def begin(
        self, owner: Owner, streams: Mapping[int, TransferOffer], slot_ps: int
    ) -> list[np.ndarray]:
        """Start these sources' transfers, whose 0 s is `slot_ps`. Gives each source's rows."""
        own, records = self._stack, self._sources.records
        for number, offer in streams.items():
            records[number].body_sum = (
                int.from_bytes(offer.payload[STAMP_BYTES:], "little") % 0xFFFF
            )
        new = np.concatenate([_rows(n, e, records[n].first_microflow) for n, e in streams.items()])
        new = new[np.argsort(new["start_ps"], kind="stable")]
        new["start_ps"] = np.maximum(new["start_ps"] + slot_ps, self._world.now_ps)
        living = {e: n for e, n in self._first_rows.items() if e in self._sources.owners}
        self._first_rows = living | {owner: own.started}
        first = min(self._first_rows.values())
        kept = self._rows[first - self._first_row : own.started - self._first_row]
        self._rows, self._first_row = np.concatenate([kept, new]), first
        own.rows, own.row_count = (
            self._rows.ctypes.data - first * TRANSFER_BYTES,
            own.started + len(new),
        )
        timers, in_use = mapped(TIMER_BYTES * len(self._rows), False), TIMER_BYTES * own.running
        timers[:in_use] = self._timers[:in_use]
        self._timers, own.timers = timers, address_in(timers)
        self._world.tcp_due_ps = self._world.now_ps
        by_source = np.argsort(new["source"], kind="stable")
        ends = np.searchsorted(new["source"][by_source], list(streams)[1:])
        return np.split(by_source + own.started, ends)

    def rows_at(self, numbers: np.ndarray) -> np.ndarray:
        return np.asarray(self._rows[numbers - self._first_row])

    def has_more_of(self, owner: Owner) -> bool:
        """Whether some of its transfers have yet to start."""
        is_latest = owner is next(reversed(self._first_rows), None)
        return is_latest and bool(self._stack.started < self._stack.row_count)

    def start_no_more(self) -> None:
        self._stack.row_count = self._stack.started

    def abort(self, sources: Collection[int]) -> None:
        """Have the stack close these sources' connections, with no further segment."""
        addresses = self._rows["connection"][np.isin(self._rows["source"], list(sources))]
        for address in addresses[addresses != 0].tolist():
            each = Connection.from_address(address)
            each.state = CLOSED
            each.owes_syn = each.owes_syn_ack = each.owes_ack = 0
            if not each.is_ready:
                each.is_ready, each.next, self._stack.ready = 1, self._stack.ready, address
            self._world.tcp_due_ps = self._world.now_ps

    def add_room(self) -> None:
        self._stack.room = self._new(_ROOM_BYTES, is_busy=True)
        self._stack.room_end = self._stack.room + _ROOM_BYTES

    def note_request(self, switch: str, source: int, row: int) -> None:
        """A switch has given a frame to its controller."""
        if self._sources.records[source].is_tcp and (
            address := Transfer.from_address(self._stack.rows + row * TRANSFER_BYTES).connection
        ):
            request_ps = round(self.request_s.get(switch, 0) * PS_A_SECOND)
            Connection.from_address(address).request_ps = request_ps

    def _new(self, size: int, is_busy: bool = False) -> int:
        self._memory.append(mapped(size, is_busy))
        return address_in(self._memory[-1])


def _rows(source: int, offer: TransferOffer, first_microflow: int) -> np.ndarray:
    rows = np.zeros(len(offer.transfers), np.dtype(Transfer))
    rows["start_ps"] = [round(start_s * PS_A_SECOND) for start_s, _ in offer.transfers]
    rows["bytes"] = [size for _, size in offer.transfers]
    rows["microflow"] = first_microflow + np.arange(len(rows))
    rows["source"], rows["completion_ps"], rows["alone_ps"] = source, -1, -1
    return rows

"""The hosts' TCP, from Python: its compiled code, its memory, and its rows of results."""

import ctypes
import importlib
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.compiled import address_of, entry_point
from data_plane.simulator.offers import HostSettings, TransferOffer
from data_plane.simulator.records import EVENT_BYTES, NEVER, World
from data_plane.simulator.tcp import alone, congestion, stack
from data_plane.simulator.tcp.records import STAMP_BYTES, Connection, Segment, Stack, Transfer
from data_plane.switch.memory import address_in, mapped

_ROOM_BYTES = 1 << 21
_MODULES = ("counting", "tcp/records", "tcp/protocol", "tcp/segments", "tcp/alone")
_ENTRY_POINTS = [entry_point(f, *_MODULES) for f in (stack.send, stack.receive, alone.time_alone)]


@cache
def _congestion_control(name: str) -> list[Any]:
    module = importlib.import_module(f"{congestion.__name__}.{name}")
    return [entry_point(each, *_MODULES) for each in (module.on_ack, module.on_loss)]


class Transfers:
    """`rows` are Transfer records. `streams` has the TCP offers, by the number of their source."""

    def __init__(
        self,
        world: World,
        sources: Any,
        streams: Mapping[int, TransferOffer],
        settings: HostSettings,
    ) -> None:
        self._world, self._sources, self._stack = world, sources, Stack()
        self._request_ps = {name: round(s * PS_A_SECOND) for name, s in settings.request_s.items()}
        rows = np.concatenate([_rows(number, offer) for number, offer in streams.items()])
        self.rows = rows[np.argsort(rows["start_ps"], kind="stable")]
        self._by_source = np.argsort(self.rows["source"], kind="stable")
        self._sorted_sources = self.rows["source"][self._by_source]
        self._connections = self.rows["connection"]
        self._memory: list[memoryview] = []
        for number, offer in streams.items():
            sources[number].body_sum = (
                int.from_bytes(offer.payload[STAMP_BYTES:], "little") % 0xFFFF
            )
        own = self._stack
        own.rows, own.timers = self.rows.ctypes.data, self._new(EVENT_BYTES * len(rows))
        own.segment, own.alone = self._new(ctypes.sizeof(Segment)), self._new(alone.ALONE_BYTES)
        own.on_ack, own.on_loss = map(address_of, _congestion_control(settings.congestion_control))
        world.tcp = ctypes.addressof(own)
        world.tcp_send, world.tcp_receive, own.time_alone = map(address_of, _ENTRY_POINTS)

    @property
    def is_busy(self) -> bool:
        return bool(self._stack.running or self._stack.started < self._stack.row_count)

    @property
    def memory_bytes(self) -> int:
        """All but its rows."""
        return sum(each.nbytes for each in self._memory)

    def begin(self, slot_ps: int) -> None:
        """Transfers start from now on. `slot_ps` is the time of the offers' 0 s."""
        self.rows["start_ps"] = np.maximum(self.rows["start_ps"] + slot_ps, self._world.now_ps)
        self._stack.row_count, self._world.tcp_due_ps = len(self.rows), self._world.now_ps

    def stop(self) -> None:
        """Segments that are under way are still checked, but nothing answers them."""
        own, self._world.tcp_due_ps = self._stack, NEVER
        own.row_count, own.running, own.ready = own.started, 0, 0
        self._connections[:] = 0

    def rows_of(self, source: int) -> np.ndarray:
        first, end = np.searchsorted(self._sorted_sources, (source, source + 1))
        return np.asarray(self.rows[self._by_source[first:end]])

    def add_room(self) -> None:
        self._stack.room = self._new(_ROOM_BYTES, is_busy=True)
        self._stack.room_end = self._stack.room + _ROOM_BYTES

    def note_request(self, switch: str, source: int, row: int) -> None:
        """A switch has given a frame to its controller."""
        if self._sources[source].is_tcp and (address := self._connections.item(row)):
            Connection.from_address(address).request_ps = self._request_ps.get(switch, 0)

    def _new(self, size: int, is_busy: bool = False) -> int:
        self._memory.append(mapped(size, is_busy))
        return address_in(self._memory[-1])


def _rows(source: int, offer: TransferOffer) -> np.ndarray:
    rows = np.zeros(len(offer.transfers), np.dtype(Transfer))
    rows["start_ps"] = [round(start_s * PS_A_SECOND) for start_s, _ in offer.transfers]
    rows["bytes"] = [size for _, size in offer.transfers]
    rows["microflow"] = offer.first_microflow + np.arange(len(rows))
    rows["source"], rows["completion_ps"], rows["alone_ps"] = source, -1, -1
    return rows

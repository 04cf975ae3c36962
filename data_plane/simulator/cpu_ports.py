"""The switches' CPU ports: packet-ins and packet-outs, and the frames that controllers hold.

A controller sees only a frame's bytes. So which of a source's frames it is, its *tag*, is kept
here until the same bytes come back.
"""

import ctypes
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable

from data_plane.simulator import records
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.limits import LONGEST_FRAME
from data_plane.simulator.records import (
    CROSSING_BYTES,
    LOG_BYTES,
    NEVER,
    UNCOUNTED,
    UNTRACKED,
    Crossing,
)
from data_plane.simulator.source_table import SourceTable
from data_plane.switch.compiler.abi import WORD
from data_plane.switch.memory import address_in, mapped

_MOST_HELD = 1 << 20
# A Crossing's fields up to its `microflow`, and those before its tag.
_FIELDS, _BEFORE_TAG = struct.Struct("qih10xiIq"), struct.Struct("qihh")
_CONTROLLERS_OWN = bytes(Crossing(source=UNTRACKED, traced=UNCOUNTED))


class CpuPorts:
    """A switch is known by the address of its record, and a tag is a Crossing with its trace."""

    def __init__(self, world: records.World, sources: SourceTable) -> None:
        self._world, self._sources = world, sources
        self._ins, self._outs = mapped(2 * LOG_BYTES, False), mapped(2 * LOG_BYTES, False)
        self._deferrals = records.new_records(records.Deferral, records.DEFERRALS, is_busy=False)
        world.ins, world.outs = address_in(self._ins), address_in(self._outs)
        world.deferrals = ctypes.addressof(self._deferrals)
        self.held: dict[bytes, list[bytes]] = {}
        """The tags of the frames that are with a controller, by their payloads."""
        self._last_returned = b"", 0, _CONTROLLERS_OWN
        self._header_bytes: dict[int, int] = {}
        self.on_request: Callable[[int, int, int], object] | None = None
        """Gets the switch, the source and the microflow of each packet-in that a source sent."""

    def reset(self, switch: int, header_bytes: int) -> None:
        """The switch has a new program, whose packet-ins begin with a header of this length."""
        self._header_bytes[switch] = header_bytes
        self._world.term += 1

    def lose_primary(self, switch: int) -> None:
        """Only the primary can send a frame back, so those that the last one held are lost."""
        self._world.term += 1
        self.give_up(lambda crossing: crossing.switch == switch and crossing.source != UNTRACKED)

    def give_up(self, is_lost: Callable[[Crossing], bool]) -> None:
        """Note that these of the held frames will not come back."""
        for payload, tags in list(self.held.items()):
            crossings = [Crossing.from_buffer_copy(tag) for tag in tags]
            if any(map(is_lost, crossings)):
                del self.held[payload]
                for each in (each for each in crossings if each.source != UNTRACKED):
                    source = self._sources.records[each.source]
                    source.held -= 1
                    source.last_vanished_ps = max(source.last_vanished_ps, each.sent_ps)

    def take_packet_ins(self) -> tuple[dict[int, list[tuple[bytes, bytes]]], int]:
        """Empty the log. Gives each switch's headers and payloads, and the switch of the last."""
        world, held, header_bytes = self._world, self.held, self._header_bytes
        size, world.in_bytes = world.in_bytes, 0
        data, at, switch, found = bytes(self._ins[:size]), 0, 0, defaultdict(list)
        while at < size:
            switch, length, trace_bytes, source, number, microflow = _FIELDS.unpack_from(data, at)
            start = at + CROSSING_BYTES + trace_bytes
            end = start + length
            cut = min(start + header_bytes[switch], end)
            payload = data[cut:end]
            found[switch].append((data[start:cut], payload))
            if source != UNTRACKED and self.on_request:
                self.on_request(switch, source, microflow)
            if source != UNTRACKED and len(held) >= _MOST_HELD:
                self._sources.records[source].held -= 1
            elif source != UNTRACKED or number:
                held.setdefault(payload, []).append(data[at:start])
            at = end + -end % WORD
        return found, switch

    def defer(self, switch: int, until_s: float) -> None:
        """Let packet-ins like the one that has just stopped the event loop wait until then."""
        if self._header_bytes[switch] <= records.DEFERRED_BY_BYTES:
            until_ps = min(until_s * PS_A_SECOND, NEVER)
            self._deferrals[self._world.deferral].until_ps = int(until_ps)

    def log_packet_outs(
        self,
        switch: int,
        port: int,
        packets: Iterable[tuple[bytes, bytes]],
        flush: Callable[[], object],
    ) -> None:
        """Each is a header and a payload. `flush` has the event loop empty a full log."""
        world, log, held = self._world, self._outs, self.held
        at = world.out_bytes
        for header, payload in packets:
            if (length := len(header) + len(payload)) > LONGEST_FRAME:
                continue
            is_known = payload in held or payload == self._last_returned[0]
            tag = self._returned(payload) if is_known else _CONTROLLERS_OWN
            end = at + len(tag) + length
            log[at:end] = tag + header + payload
            _BEFORE_TAG.pack_into(log, at, switch, length, len(tag) - CROSSING_BYTES, port)
            if (at := end + -end % WORD) > LOG_BYTES:
                world.out_bytes = at
                flush()
                at = 0
        world.out_bytes = at

    def _returned(self, payload: bytes) -> bytes:
        """A controller that floods a frame sends it several times at once. Each is that frame."""
        now_ps = self._world.now_ps
        if tags := self.held.get(payload):
            self._last_returned = payload, now_ps, (tag := tags.pop(0))
            if not tags:
                del self.held[payload]
            return tag
        _, returned_ps, tag = self._last_returned
        if returned_ps != now_ps:
            return _CONTROLLERS_OWN
        if (source := Crossing.from_buffer_copy(tag).source) != UNTRACKED:
            self._sources.records[source].held += 1  # The event loop takes one off for each copy.
        return tag

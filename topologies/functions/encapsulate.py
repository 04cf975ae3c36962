"""A tunnel, as p4src/tunnel.p4 makes it, or p4src/standard_tunnel.p4 if it has a `protocol`."""

from topologies.functions.function import Function
from topologies.functions.kind import MAX_GROWTH_BYTES, Action, Declaration, Kind, Stage, layer
from topologies.sizes import ETHERNET_BYTES, LINK_MTU

_HEADER_BYTES, _MAX_PADDING_BYTES = 4, 511


class Encapsulate(Kind):
    keys = ("overhead_bytes", "protocol")

    def check(self, entry: Declaration) -> None:
        given = sum(each is not None for each in (entry.ratio, entry.overhead_bytes))
        if entry.protocol and given:
            raise ValueError(f"{entry.protocol} has its own overhead; give no other, nor a ratio")
        if not entry.protocol and given != 1:
            raise ValueError("an encapsulate function needs either ratio or overhead_bytes")
        if entry.ratio is not None and entry.ratio < 1:
            raise ValueError("an encapsulate function needs a ratio of at least 1")

    def action(self, function: Function, stage: Stage, ends: tuple[int, int]) -> Action:
        if function.protocol:
            return function.protocol, {"source": ends[0], "destination": ends[1]}
        padding = {"overhead": stage.overhead_bytes, "reserve": stage.reserve_bytes}
        return "encapsulate", {"ratio": stage.ratio} | padding

    def undo(self, function: Function) -> Action:
        if function.protocol:
            return "decapsulate", {"overhead": function.overhead_bytes}
        return "restore", {}

    def header_bytes(self, function: Function) -> int:
        return max(function.overhead_bytes, _HEADER_BYTES)

    def predict(self, stage: Stage, packet: bytes, arrival: int, peak: int) -> bytes:
        length = ETHERNET_BYTES + len(packet)
        room = min(arrival + MAX_GROWTH_BYTES, LINK_MTU) - length
        if stage.is_standard:  # The switch drops a frame that has no room.
            return layer(stage.overhead_bytes, 0) + packet if room >= stage.overhead_bytes else b""
        if (room := room - stage.reserve_bytes) < _HEADER_BYTES:
            return packet
        padding = min(stage.target(length) - length, room) - _HEADER_BYTES
        return layer(_HEADER_BYTES, min(padding, _MAX_PADDING_BYTES)) + packet

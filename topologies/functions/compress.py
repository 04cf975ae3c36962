"""Compression, as p4src/compressor.p4 does it. With a `codec`, it runs on a switch's port."""

from topologies.functions.function import Function
from topologies.functions.kind import (
    MAX_GROWTH_BYTES,
    Action,
    Declaration,
    Kind,
    Stage,
    layer,
    scaled,
)
from topologies.sizes import ETHERNET_BYTES

BLOCK_BYTES = 32
_BLOCKS, _HEADER_BYTES = 17, 8
_ZERO_BLOCK = bytes(BLOCK_BYTES)


class Compress(Kind):
    keys = ("codec",)

    def check(self, entry: Declaration) -> None:
        if entry.ratio is None or entry.ratio > 1:
            raise ValueError("a compress function needs a ratio of at most 1")

    def action(self, function: Function, stage: Stage, ends: tuple[int, int]) -> Action:
        if not stage.earlier_peak:
            return "compress", {"ratio": stage.ratio}
        peak_ratio, slack = stage.earlier_peak
        return "compress_again", {"ratio": stage.ratio, "peak_ratio": peak_ratio, "slack": slack}

    def undo(self, function: Function) -> Action:
        return "restore", {}

    def predict(self, stage: Stage, packet: bytes, arrival: int, peak: int) -> bytes:
        length, kept = ETHERNET_BYTES + len(packet), packet
        if stage.earlier_peak:
            peak = max(peak, scaled(length, stage.earlier_peak[0]) + stage.earlier_peak[1])
        saving = length - max(stage.target(length), peak - MAX_GROWTH_BYTES)
        wanted, last = saving + _HEADER_BYTES, min(_BLOCKS, len(packet) // BLOCK_BYTES) - 1
        for start in range(last * BLOCK_BYTES, 0, -BLOCK_BYTES) if saving > 0 else ():
            block = packet[start : start + BLOCK_BYTES]
            if wanted > 0 and block in (_ZERO_BLOCK, packet[start - BLOCK_BYTES : start]):
                kept = kept[:start] + kept[start + BLOCK_BYTES :]
                wanted -= BLOCK_BYTES
        return packet if kept is packet else layer(_HEADER_BYTES, -wanted) + kept

"""A chain as the pipeline runs it, and the frame sizes that come of it.

The sizes mirror compressor.p4 and tunnel.p4, and serve only to shape payloads. What a run reports
comes from the switches.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from topologies.model import Function, FunctionKind

ETHERNET_BYTES = 14
MAX_GROWTH_BYTES = 512
BLOCK_BYTES = 32
RATIO_ONE = 1 << 16
_BLOCKS = 17
_TUNNEL_BYTES, _COMPRESSED_BYTES, _HANDOFF_BYTES = 4, 8, 6
_MAX_PADDING_BYTES = 511
_ZERO_BLOCK = bytes(BLOCK_BYTES)


@dataclass(frozen=True)
class Stage:
    """One function's settings. `reserve_bytes` is the room that later tunnels need at least."""

    kind: FunctionKind
    ratio: int
    """In 65,536ths."""
    overhead_bytes: int
    reserve_bytes: int
    is_standard: bool


def stages_of(functions: Sequence[Function]) -> tuple[Stage, ...]:
    headers = [
        max(each.overhead_bytes, _TUNNEL_BYTES)
        if each.kind == "encapsulate"
        else _HANDOFF_BYTES * each.is_attached
        for each in functions
    ]
    return tuple(
        Stage(
            each.kind,
            round(each.ratio * RATIO_ONE),
            each.overhead_bytes,
            sum(headers[at + 1 :]),
            bool(each.protocol),
        )
        for at, each in enumerate(functions)
    )


def sizes_after(stages: Sequence[Stage], packet: bytes) -> list[int]:
    """The length of the frame that holds an IP packet, after each stage."""
    arrival = peak = ETHERNET_BYTES + len(packet)
    sizes = []
    for stage in stages:
        length = ETHERNET_BYTES + len(packet)
        target = (length * stage.ratio + RATIO_ONE // 2) // RATIO_ONE + stage.overhead_bytes
        if stage.kind == "compress":
            packet = _compressed(packet, length - max(target, peak - MAX_GROWTH_BYTES))
        elif stage.is_standard:
            packet = _layer(stage.overhead_bytes, 0) + packet
            if ETHERNET_BYTES + len(packet) > arrival + MAX_GROWTH_BYTES:
                packet = b""  # The switch drops it.
        elif stage.kind == "encapsulate":
            room = arrival + MAX_GROWTH_BYTES - stage.reserve_bytes - length
            if room >= _TUNNEL_BYTES:
                padding = min(target - length, room) - _TUNNEL_BYTES
                packet = _layer(_TUNNEL_BYTES, min(padding, _MAX_PADDING_BYTES)) + packet
        sizes.append(ETHERNET_BYTES + len(packet))
        peak = max(peak, sizes[-1])
    return sizes


def _compressed(packet: bytes, saving: int) -> bytes:
    wanted, kept = saving + _COMPRESSED_BYTES, packet
    last = min(_BLOCKS, len(packet) // BLOCK_BYTES) - 1
    for start in range(last * BLOCK_BYTES, 0, -BLOCK_BYTES):
        block = packet[start : start + BLOCK_BYTES]
        if (
            saving > 0
            and wanted > 0
            and block in (_ZERO_BLOCK, packet[start - BLOCK_BYTES : start])
        ):
            kept = kept[:start] + kept[start + BLOCK_BYTES :]
            wanted -= BLOCK_BYTES
    return packet if kept is packet else _layer(_COMPRESSED_BYTES, -wanted) + kept


def _layer(header_bytes: int, padding: int) -> bytes:
    """A header, taken to hold no zero byte and to repeat no block, and its padding."""
    return bytes(range(255 - header_bytes, 255)) + bytes(max(0, padding))

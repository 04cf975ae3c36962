"""Compiled UDP hosts, which write a flow's frames and check those that arrive."""

from typing import Any

import numpy as np

from data_plane.simulator import arrivals
from data_plane.simulator.arrivals import NEW
from data_plane.simulator.compiled import (
    bytes_at,
    compare_bytes,
    copy_bytes,
    inlined,
    one_of,
    put_number,
)
from data_plane.simulator.counting import (
    count_arrival,
    count_sent,
    ends_of,
    source_of,
)
from data_plane.simulator.records import FRAME_BYTES, HEAD_AT, frame_at, packet_at, pair_at

_next_offset_ps = one_of(arrivals, "next_offset_ps")
_next_microflow = one_of(arrivals, "next_microflow")


@inlined
def next_time(source: Any) -> int:
    """When the source's next frame leaves."""
    source.offset_ps = _next_offset_ps(source.arrivals, source)
    return int(source.start_ps + np.int64(source.offset_ps))


@inlined
def foreseen_microflow(source: Any) -> int:
    """That of its next frame, counted from its first. The draw is taken back."""
    before = source.random, source.memory[0], source.memory[1]
    back = _next_microflow(source.arrivals, source)
    source.random, source.memory[0], source.memory[1] = before
    return int(max(0, source.opened - 1 - back))


@inlined
def _choose_microflow(source: Any) -> int:
    back = _next_microflow(source.arrivals, source)
    if back == NEW or source.opened == 0:
        source.opened, back = source.opened + 1, 0
    return int(source.first_microflow + source.opened - 1 - back)


@inlined
def _write_head(source: Any, frame: Any, address: int) -> Any:
    pair, port = ends_of(source, frame.microflow)
    copy_bytes(address, pair + HEAD_AT, source.head_bytes)
    put_number(address + source.port_at, 2, port)
    put_number(address + source.number_at, 4, frame.number)
    if source.has_checksum:  # Their complements keep it right.
        numbers = bytes_at(address + source.number_at)
        for index in range(4):
            numbers[4 + index] = ~numbers[index]
        put_number(address + source.number_at + 8, 2, ~port)
    return pair_at(pair)


@inlined
def send(world: Any, number: int, address: int) -> int:
    """Fill a buffer with the source's next frame, and give the switch that it enters."""
    frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
    frame.source, frame.sent_ps, frame.traced = number, world.now_ps, 0
    source = source_of(world, frame)
    opened, length = source.opened, source.head_bytes + source.body_bytes
    frame.number, frame.microflow = source.sent, _choose_microflow(source)
    packet.end = world.buffer_bytes - FRAME_BYTES
    packet.start, data = packet.end - length, address + world.buffer_bytes - length
    copy_bytes(data + source.head_bytes, source.body, source.body_bytes)
    pair = _write_head(source, frame, data)
    count_sent(world, frame, data, length, source.opened - opened)
    packet.port = pair.port
    return int(pair.switch)


@inlined
def receive(world: Any, host: int, address: int) -> None:
    """Compare a frame, byte for byte from `compared_from` on, with the one that was sent."""
    frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
    source = source_of(world, frame)
    data, skipped = address + FRAME_BYTES + packet.start, world.compared_from
    pair = _write_head(source, frame, world.scratch)
    is_intact = (
        packet.end - packet.start == source.head_bytes + source.body_bytes
        and compare_bytes(data + source.head_bytes, source.body, source.body_bytes) == 0
        and compare_bytes(data + skipped, world.scratch + skipped, source.head_bytes - skipped) == 0
    )
    if count_arrival(world, frame, data, is_intact, host == pair.to_host):
        source.arrived_bytes += packet.end - packet.start
        world.arrived_bytes += packet.end - packet.start

"""Compiled code for frames that cross a CPU port. cpu_ports.py is Python's side of it.

Packet-ins and packet-outs each have a log: a Crossing for each frame, then its trace, then its
bytes. So Python reads and writes many at once, and is not called for each.
"""

from typing import Any

import numpy as np

from data_plane.simulator.compiled import copy_bytes, fill_bytes, inlined, number_at, scrambled
from data_plane.simulator.counting import source_of
from data_plane.simulator.records import (
    CROSSING_BYTES,
    DEFERRAL_BYTES,
    DEFERRALS,
    DEFERRED_BY_BYTES,
    FRAME_BYTES,
    LOG_BYTES,
    STEP_BYTES,
    TAG_AT,
    TAG_BYTES,
    UNTRACKED,
    crossing_at,
    deferral_at,
    frame_at,
    packet_at,
    switch_at,
)
from data_plane.switch.compiler.abi import ARRIVAL, NOTED, PACKET_BYTES, WORD


@inlined
def log_packet_in(world: Any, switch_address: int, address: int) -> bool:
    """Copy a frame to the log, and say whether its controller must have it before time passes."""
    frame, packet = frame_at(address), packet_at(address + FRAME_BYTES)
    at, data = world.ins + world.in_bytes, address + FRAME_BYTES + packet.start
    crossing, trace_bytes = crossing_at(at), max(0, frame.traced - 1) * STEP_BYTES
    crossing.switch, crossing.length = switch_address, packet.end - packet.start
    crossing.trace_bytes = trace_bytes
    copy_bytes(at + TAG_AT, address, TAG_BYTES)
    copy_bytes(at + CROSSING_BYTES, address - trace_bytes, trace_bytes)
    copy_bytes(at + CROSSING_BYTES + trace_bytes, data, crossing.length)
    world.in_bytes += _size_of(crossing)
    if frame.source != UNTRACKED:
        source_of(world, frame).held += 1
    is_deferred = _is_deferred(world, switch_at(switch_address), data, crossing.length)
    return not is_deferred or world.in_bytes > LOG_BYTES


@inlined
def _is_deferred(world: Any, switch: Any, data: int, length: int) -> bool:
    """If it is not, its Deferral is made ready for Python to fill in."""
    head = number_at(data, min(length, DEFERRED_BY_BYTES))
    owner = world.term << 32 | switch.number
    place = np.int64(scrambled(scrambled(head) + np.uint64(owner))) & DEFERRALS - 1
    for each in (place, place ^ 1):  # Two that are in force may meet at one place.
        deferral = deferral_at(world.deferrals + each * DEFERRAL_BYTES)
        is_in_force = world.now_ps < deferral.until_ps and deferral.owner >> 32 == world.term
        is_ours = deferral.head == head and deferral.owner == owner
        if is_ours and is_in_force and world.now_ps < world.defers_until_ps:
            return True
        if is_ours or not is_in_force:
            break
    deferral.head, deferral.owner, deferral.until_ps, world.deferral = head, owner, 0, each
    return False


@inlined
def take_packet_out(world: Any) -> tuple[int, int]:
    """Put the next packet-out into the first free buffer. Gives its switch and that buffer."""
    at, address = world.outs + world.outs_taken, world.free
    crossing, frame, packet = crossing_at(at), frame_at(address), packet_at(address + FRAME_BYTES)
    world.free, trace_bytes = frame.next, crossing.trace_bytes
    fill_bytes(address, 0, FRAME_BYTES + PACKET_BYTES)
    copy_bytes(address, at + TAG_AT, TAG_BYTES)
    copy_bytes(address - trace_bytes, at + CROSSING_BYTES, trace_bytes)
    packet.stage, packet.port, packet.end = ARRIVAL, crossing.port, world.buffer_bytes - FRAME_BYTES
    packet.start = packet.end - crossing.length
    data = address + FRAME_BYTES + packet.start
    copy_bytes(data, at + CROSSING_BYTES + trace_bytes, crossing.length)
    if frame.source == UNTRACKED:
        packet.followed = NOTED * (frame.number > 0)
    else:
        packet.followed = NOTED * (frame.number < world.followed)
        source_of(world, frame).held -= 1
        source_of(world, frame).in_network += 1
    world.originals += 1
    world.outs_taken += _size_of(crossing)
    if world.outs_taken == world.out_bytes:
        world.outs_taken = world.out_bytes = 0
    return crossing.switch, address


@inlined
def _size_of(crossing: Any) -> int:
    return int(CROSSING_BYTES + crossing.trace_bytes + crossing.length + WORD - 1 & -WORD)

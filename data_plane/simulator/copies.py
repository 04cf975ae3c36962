"""Compiled clones and multicast, as `Pipeline.settle` makes them for a switch that stands alone.

Copies wait on the world's `pending` stack, which the event loop empties before any time passes.
"""

from typing import Any

from data_plane.simulator.compiled import call_pipeline, copy_bytes, inlined, words_at
from data_plane.simulator.counting import source_of
from data_plane.simulator.records import (
    FIRST_SESSION,
    FRAME_BYTES,
    REPLICA_LISTS,
    TRACE_BYTES,
    UNTRACKED,
    frame_at,
    packet_at,
)
from data_plane.switch.compiler.abi import MULTICAST, NOTED, QUEUED

_OUTCOME_BITS = 6


@inlined
def push(world: Any, switch_address: int, address: int, outcome: int) -> None:
    """A pending frame is in no queue, so its time can hold its switch and its outcome."""
    frame = frame_at(address)
    frame.time_ps = switch_address << _OUTCOME_BITS | outcome
    frame.next, world.pending = world.pending, address


@inlined
def pop(world: Any) -> tuple[int, int, int]:
    """A switch, a frame and an outcome."""
    address, frame = world.pending, frame_at(world.pending)
    world.pending = frame.next
    return frame.time_ps >> _OUTCOME_BITS, address, frame.time_ps & (1 << _OUTCOME_BITS) - 1


@inlined
def replica_count(switch: Any, group: int) -> int:
    if switch.replicas == 0 or group >= REPLICA_LISTS or words_at(switch.replicas)[group] == 0:
        return 0
    return int(words_at(words_at(switch.replicas)[group])[0])


@inlined
def has_buffers(world: Any, count: int) -> bool:
    address = world.free
    for _ in range(count):
        if not address:
            return False
        address = frame_at(address).next
    return True


@inlined
def _copy(world: Any, address: int) -> int:
    copy: int = world.free
    world.free = frame_at(copy).next
    copy_bytes(copy - TRACE_BYTES, address - TRACE_BYTES, TRACE_BYTES + world.buffer_bytes)
    if frame_at(copy).source != UNTRACKED:
        source_of(world, frame_at(copy)).in_network += 1
    return copy


@inlined
def clone(world: Any, switch: Any, address: int) -> tuple[int, int]:
    """The clone that a frame has asked for, and its outcome: a multicast to its session's ports."""
    copy = _copy(world, address)
    packet = packet_at(copy + FRAME_BYTES)
    packet.stage, packet.end = packet.clone_stage, packet.clone_end
    packet.group = FIRST_SESSION + packet.session
    now_ns = world.now_ps // 1000
    outcome = call_pipeline(switch.run, switch.memory, copy + FRAME_BYTES, now_ns)
    return copy, outcome + (MULTICAST - QUEUED) * ((outcome & ~NOTED) == QUEUED)


@inlined
def multicast(world: Any, switch_address: int, switch: Any, address: int) -> None:
    """Push a replica for each port of the frame's group, so that the first is on top."""
    listed = words_at(words_at(switch.replicas)[packet_at(address + FRAME_BYTES).group])
    for place in range(listed[0], 0, -1):
        copy = _copy(world, address)
        packet = packet_at(copy + FRAME_BYTES)
        packet.out_port, packet.instance = listed[2 * place - 1], listed[2 * place]
        push(world, switch_address, copy, QUEUED)
    world.copies += listed[0]

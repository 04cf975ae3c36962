"""BMv2's queues: a drop-tail one for each priority. The highest that its rate allows goes first."""

import ctypes
from typing import Any

from data_plane.simulator.compiled import inlined, pointer_to
from data_plane.simulator.disciplines import drop_tail
from data_plane.simulator.records import FRAME_BYTES, NEVER, TrafficClass, frame_at, packet_at

_CLASS_BYTES, _class_at = ctypes.sizeof(TrafficClass), pointer_to(TrafficClass)
_append, _take_first = inlined(drop_tail.enqueue), inlined(drop_tail.dequeue)


def admits(queue: Any, address: int, length: int, ahead_bytes: float) -> bool:
    own = _class(queue, packet_at(address + FRAME_BYTES).priority)
    if own.depth >= 0:
        return bool(own.waiting < own.depth)
    return bool(ahead_bytes <= 0 or own.waiting_bytes + length <= queue.room_bytes)


def enqueue(queue: Any, address: int) -> None:
    packet = packet_at(address + FRAME_BYTES)
    own = _class(queue, packet.priority)
    _append(own, address)
    own.waiting += 1
    own.waiting_bytes += packet.end - packet.start


def ready_ps(queue: Any) -> int:
    earliest_ps = NEVER
    for priority in range(queue.class_count):
        if _class(queue, priority).waiting:
            earliest_ps = min(earliest_ps, _class(queue, priority).next_ps)
    return earliest_ps


def dequeue(queue: Any, now_ps: int) -> int:
    priority = queue.class_count - 1
    while not _class(queue, priority).waiting or _class(queue, priority).next_ps > now_ps:
        priority -= 1
    own = _class(queue, priority)
    address = _take_first(own, now_ps)
    packet = packet_at(address + FRAME_BYTES)
    own.waiting -= 1
    own.waiting_bytes -= packet.end - packet.start
    own.next_ps = max(own.next_ps, frame_at(address).time_ps) + own.gap_ps
    return address


@inlined
def _class(queue: Any, priority: int) -> Any:
    return _class_at(queue.classes + priority * _CLASS_BYTES)

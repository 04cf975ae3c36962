"""First in, first out. A frame that does not fit is dropped, but an idle port takes any."""

from typing import Any

from data_plane.simulator.records import FRAME_BYTES, frame_at, packet_at


def admits(queue: Any, address: int, length: int, ahead_bytes: float) -> bool:
    return bool(ahead_bytes <= 0 or ahead_bytes + length <= queue.room_bytes)


def enqueue(queue: Any, address: int) -> None:
    frame_at(address).next, packet_at(address + FRAME_BYTES).enqueued_behind = 0, queue.waiting
    if queue.waiting:
        frame_at(queue.waiting_tail).next = address
    else:
        queue.waiting_head = address
    queue.waiting_tail = address


def ready_ps(queue: Any) -> int:
    return 0


def dequeue(queue: Any, now_ps: int) -> int:
    address: int = queue.waiting_head
    queue.waiting_head = frame_at(address).next
    packet_at(address + FRAME_BYTES).dequeued_before = queue.waiting - 1
    return address

"""First in, first out. A frame that does not fit is dropped, but an idle port takes any."""

from typing import Any

from data_plane.simulator.records import frame_at


def admits(queue: Any, address: int, length: int, ahead_bytes: float) -> bool:
    return bool(ahead_bytes <= 0 or ahead_bytes + length <= queue.room_bytes)


def enqueue(queue: Any, address: int) -> None:
    frame_at(address).next = 0
    if queue.waiting:
        frame_at(queue.waiting_tail).next = address
    else:
        queue.waiting_head = address
    queue.waiting_tail = address


def dequeue(queue: Any) -> int:
    address: int = queue.waiting_head
    queue.waiting_head = frame_at(address).next
    return address

"""Sending a slot's frames at an even pace, and never faster than the network clears them."""

import asyncio
import heapq
import socket
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from traffic.packets import Source
from traffic.receiver import Receiver

# BMv2's egress queues hold 64 frames and drop the rest silently.
WINDOW = 56
# The frames in flight are given up when none has arrived for this long.
PATIENCE_S = 5.0
_TICK_S = 0.002
# Time for a stray or duplicate frame to arrive after the last expected one.
_LINGER_S = 0.1
_MAX_FRAME_BYTES = 4096

Hosts = Mapping[str, socket.socket]


@contextmanager
def listening(hosts: Hosts, on_frame: Callable[[str, bytes], object]) -> Iterator[None]:
    """Call `on_frame` with each frame that reaches a host, and that host's id."""
    loop = asyncio.get_running_loop()

    def read(host: str, port: socket.socket) -> None:
        try:
            while frame := port.recv(_MAX_FRAME_BYTES):
                on_frame(host, frame)
        except BlockingIOError:
            return
        except OSError:
            pass  # The network has gone, which its owner reports.
        loop.remove_reader(port)

    for host, port in hosts.items():
        loop.add_reader(port, read, host, port)
    try:
        yield
    finally:
        for port in hosts.values():
            loop.remove_reader(port)


class Sender:
    """Plays streams over `seconds`, or over longer if the machine cannot keep up.

    Frames of the flows in `unanswered` are not expected to arrive, so nothing waits for them.
    """

    def __init__(
        self,
        hosts: Hosts,
        streams: Sequence[Source],
        unanswered: Collection[str] = (),
        patience_s: float = PATIENCE_S,
    ) -> None:
        self.receiver = Receiver(streams)
        self._hosts, self._streams, self._patience_s = hosts, streams, patience_s
        self._unanswered = set(unanswered)
        self._in_flight: set[tuple[str, int] | None] = set()
        self._arrival = asyncio.Event()

    async def play(self, seconds: float, progress: Callable[[int], object] | None = None) -> None:
        """Send everything and wait for it; `progress` gets the number of frames sent so far."""
        with listening(self._hosts, self._on_frame):
            start = time.monotonic()
            schedule = heapq.merge(*(self._times(index) for index in range(len(self._streams))))
            for count, (share, index, number) in enumerate(schedule, 1):
                if len(self._in_flight) >= WINDOW:
                    await self._drain_to(WINDOW * 3 // 4)
                    # Time lost to waiting is not made up for with a burst.
                    start = max(start, time.monotonic() - share * seconds)
                if (early := start + share * seconds - time.monotonic()) > _TICK_S:
                    await asyncio.sleep(early)
                elif count % WINDOW == 0:
                    await asyncio.sleep(0)
                await self._send(self._streams[index], number)
                if progress:
                    progress(count)
            await self._drain_to(0)
            await asyncio.sleep(_LINGER_S)

    def _times(self, index: int) -> Iterator[tuple[float, int, int]]:
        packets = self._streams[index].packets
        return (((number + 0.5) / packets, index, number) for number in range(packets))

    async def _send(self, stream: Source, number: int) -> None:
        host, _, frame = stream.frame(number)
        self.receiver.tallies[stream.flow.id].sent += 1
        if stream.flow.id not in self._unanswered:
            self._in_flight.add((stream.flow.id, number))
        await asyncio.get_running_loop().sock_sendall(self._hosts[host], frame)

    def _on_frame(self, host: str, frame: bytes) -> None:
        self._in_flight.discard(self.receiver.check(host, frame))
        self._arrival.set()

    async def _drain_to(self, most: int) -> None:
        """Wait until at most `most` frames are in flight."""
        while len(self._in_flight) > most:
            waiting, deadline = len(self._in_flight), time.monotonic() + self._patience_s
            while len(self._in_flight) == waiting and time.monotonic() < deadline:
                self._arrival.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(deadline - time.monotonic()):
                        await self._arrival.wait()
            if len(self._in_flight) == waiting:
                # Waiting again for a flow that loses frames would take minutes.
                self._unanswered.update(frame[0] for frame in self._in_flight if frame)
                self._in_flight.clear()

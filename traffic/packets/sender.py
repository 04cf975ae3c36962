"""Sending a slot's frames at an even pace, and never faster than the network clears them."""

import asyncio
import socket
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import cast

from traffic.packets.receiver import Checker, Key, Receiver
from traffic.synthetic.streams import KnownSource, Source
from traffic.synthetic.timetable import Timetable

# BMv2's egress queues hold 64 frames and drop the rest silently.
WINDOW = 56
# Where nothing is dropped, more are in flight, so that a controller can serve several in one write.
_IN_FLIGHT_A_STREAM, _MOST_IN_FLIGHT = 16, 8000
# The frames in flight are given up when none has arrived for this long.
PATIENCE_S, _TIMED_PATIENCE_S = 5.0, 1.5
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
    """Plays streams by a timetable, or more slowly if the machine cannot keep up.

    Frames of the flows in `unanswered` are not expected to arrive, so nothing waits for them.
    A `lossless` network has no queue that could overflow. Without a `receiver`, the streams must be
    ones that know their frames.
    """

    def __init__(
        self,
        hosts: Hosts,
        streams: Sequence[Source],
        unanswered: Collection[str] = (),
        patience_s: float = PATIENCE_S,
        lossless: bool = False,
        receiver: Checker | None = None,
    ) -> None:
        self.receiver = receiver or Receiver(cast(Sequence[KnownSource], streams))
        self.as_sent: Callable[[bytes], bytes] = lambda frame: frame
        """Takes back what middleboxes were meant to change in a frame."""
        self.on_sent: Callable[[int], object] = lambda _: None
        """Gets the number of frames sent so far."""
        self.unarrived: dict[Key, float] = {}
        """When each timed frame that has not arrived was sent, by the monotonic clock."""
        self.arrived_at: dict[Key, float] = {}
        self.latencies_s: dict[Key, float] = {}
        self._hosts, self._streams, self._patience_s = hosts, streams, patience_s
        self._unanswered = set(unanswered)
        wide = min(_IN_FLIGHT_A_STREAM * len(streams), _MOST_IN_FLIGHT)
        self._window = max(WINDOW, wide) if lossless else WINDOW
        self._in_flight: set[Key] = set()
        self._arrival = asyncio.Event()
        self._sent = self._filtered = 0

    def note_filtered(self) -> None:
        """One of the frames in flight will not arrive."""
        self._filtered += 1
        self._arrival.set()

    @property
    def _awaited(self) -> int:
        return len(self._in_flight) - self._filtered

    def expect_nothing_of(self, flows: Iterable[str]) -> None:
        self._unanswered.update(flows)

    async def play(self, timetable: Timetable, timed: bool = False) -> None:
        """Send the frames and wait for them. `timed` ones go on time, whatever is in flight."""
        with listening(self._hosts, self._on_frame):
            start = time.monotonic()
            for due_s, index, number in timetable:
                if self._awaited >= self._window and not timed:
                    await self._drain_to(self._window * 3 // 4, self._patience_s)
                    # Time lost to waiting is not made up for with a burst.
                    start = max(start, time.monotonic() - due_s)
                if (early := start + due_s - time.monotonic()) > (0 if timed else _TICK_S):
                    await asyncio.sleep(early)
                elif timed or self._sent % WINDOW == 0:
                    await asyncio.sleep(0)
                if timed:
                    self.unarrived[self._streams[index].flow.id, number] = time.monotonic()
                await self._send(self._streams[index], number)
                self._sent += 1
                self.on_sent(self._sent)
            await self._drain_to(
                0, min(self._patience_s, _TIMED_PATIENCE_S) if timed else self._patience_s
            )
            await asyncio.sleep(_LINGER_S)

    async def _send(self, stream: Source, number: int) -> None:
        host, _, frame = stream.frame(number)
        self.receiver.tallies[stream.flow.id].count_sent(frame)
        if stream.flow.id not in self._unanswered:
            self._in_flight.add((stream.flow.id, number))
        await asyncio.get_running_loop().sock_sendall(self._hosts[host], frame)

    def _on_frame(self, host: str, frame: bytes) -> None:
        if key := self.receiver.check(host, self.as_sent(frame)):
            self._in_flight.discard(key)
            if sent_at := self.unarrived.pop(key, None):
                self.arrived_at[key] = time.monotonic()
                self.latencies_s[key] = self.arrived_at[key] - sent_at
        self._arrival.set()

    async def _drain_to(self, most: int, patience_s: float) -> None:
        """Wait until at most `most` frames are in flight."""
        while self._awaited > most:
            waiting, deadline = self._awaited, time.monotonic() + patience_s
            while self._awaited == waiting and time.monotonic() < deadline:
                self._arrival.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(deadline - time.monotonic()):
                        await self._arrival.wait()
            if self._awaited == waiting:
                # Waiting again for a flow that loses frames would take minutes.
                self._unanswered.update(name for name, _ in self._in_flight)
                self._in_flight.clear()
                self._filtered = 0

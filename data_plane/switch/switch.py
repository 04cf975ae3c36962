"""The embedded switch: its ports, its program, and the controllers that are connected to it."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context

from finsy.proto import p4r

from data_plane.errors import SwitchFailed
from data_plane.switch.compiler.abi import PLAIN, Features
from data_plane.switch.p4runtime.arbitration import Arbiter
from data_plane.switch.p4runtime.device import Device
from data_plane.switch.pipeline import Clock, PipelineFault

_ENTRIES_A_NOTIFICATION = 1000


class EmbeddedSwitch:
    """Forwards between `ports`. Like BMv2, it drops every frame until it is given a program."""

    def __init__(
        self, name: str, device_id: int, cpu_port: int, clock: Clock | None = None, seed: int = 0
    ) -> None:
        """`seed` and the device id decide what the program's `random` gives."""
        self.name, self.device_id, self.cpu_port = name, device_id, cpu_port
        started_ns = time.monotonic_ns()
        self._clock = clock or (lambda: time.monotonic_ns() - started_ns)
        self._seed = (seed << 32) + device_id
        self.device: Device | None = None
        self.is_dead = False
        self.arbiter = Arbiter(device_id)
        self.ports: dict[int, Callable[[bytes], object]] = {}
        """What sends a frame out of each port."""

    def prepare(self, config: p4r.ForwardingPipelineConfig, features: Features = PLAIN) -> Device:
        """Raises Unsupported if it cannot run the program."""
        return Device(config, self._clock, self._seed, self.tell_primary, features)

    def commit(self, device: Device | None) -> None:
        self.device = device

    def kill(self) -> None:
        self.is_dead = True
        self.commit(None)

    def receive(self, port: int, frame: bytes) -> None:
        if self.device is None:
            return
        with self.stopping_on_fault():
            leaving = self.device.pipeline.process(frame, port)
        for out_port, out_frame in leaving:
            if transmit := self.ports.get(out_port):
                transmit(out_frame)
            elif out_port == self.cpu_port:
                self.tell_primary(self.device.packet_io.packet_in(out_frame))

    def packets_out(self, packets: Sequence[tuple[bytes, bytes]]) -> None:
        """Headers and payloads. They go later, lest a fault be mistaken for one in the stream."""
        for each in packets:
            asyncio.get_running_loop().call_soon(self.packet_out, *each, context=Context())

    def packet_out(self, header: bytes, payload: bytes) -> None:
        self.receive(self.cpu_port, header + payload)

    def tell_primary(self, message: p4r.StreamMessageResponse) -> None:
        if self.arbiter.primary:
            self.arbiter.primary.send(message)

    def report_idle_entries(self) -> None:
        entries = self.device.idle_entries() if self.device and self.arbiter.primary else []
        for start in range(0, len(entries), _ENTRIES_A_NOTIFICATION):
            message = p4r.StreamMessageResponse()
            some = entries[start : start + _ENTRIES_A_NOTIFICATION]
            message.idle_timeout_notification.table_entry.extend(some)
            self.tell_primary(message)

    @contextmanager
    def stopping_on_fault(self) -> Iterator[None]:
        try:
            yield
        except PipelineFault as fault:
            raise SwitchFailed(f"switch {self.name} stopped, as BMv2 would: {fault}") from None

"""The embedded switch's ports and its pipeline."""

from collections.abc import Callable

from finsy.proto import p4r

from data_plane.emulation.fabric import SwitchFailed
from data_plane.switch.compiler.translator import Overgrown
from data_plane.switch.p4runtime.arbitration import Arbiter
from data_plane.switch.p4runtime.device import Device


class EmbeddedSwitch:
    """Forwards between `ports`. Like BMv2, it drops every frame until it is given a program."""

    def __init__(self, name: str, device_id: int, cpu_port: int) -> None:
        self.name, self.device_id, self.cpu_port = name, device_id, cpu_port
        self.device: Device | None = None
        self.is_dead = False
        self.arbiter = Arbiter(device_id)
        self.ports: dict[int, Callable[[bytes], object]] = {}
        """What sends a frame out of each port."""

    def receive(self, port: int, frame: bytes) -> None:
        if self.device is None:
            return
        try:
            leaving = self.device.pipeline.process(frame, port)
        except Overgrown as error:
            raise SwitchFailed(
                f"switch {self.name} stopped, as BMv2 would: a frame grew by {error} bytes"
            ) from None
        for out_port, out_frame in leaving:
            if transmit := self.ports.get(out_port):
                transmit(out_frame)
            elif out_port == self.cpu_port and self.arbiter.primary:
                message = p4r.StreamMessageResponse(packet=self.device.packet_in(out_frame))
                self.arbiter.primary.send(message)

    def report_idle_entries(self) -> None:
        if self.device and self.arbiter.primary and (entries := self.device.idle_entries()):
            for start in range(0, len(entries), 1000):
                message = p4r.StreamMessageResponse()
                message.idle_timeout_notification.table_entry.extend(entries[start : start + 1000])
                self.arbiter.primary.send(message)

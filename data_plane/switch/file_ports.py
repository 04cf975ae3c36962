"""Ports that are capture files, as with BMv2's --use-files."""

import heapq
import time
from collections.abc import Iterator, Mapping
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from data_plane.pcap import PcapWriter, read_frames
from data_plane.switch.switch import EmbeddedSwitch
from p4steer_base.errors import InputError


def attach_files(
    switch: EmbeddedSwitch, interfaces: Mapping[int, str], stack: AsyncExitStack
) -> Iterator[tuple[int, bytes]]:
    """Send each port's frames to NAME_out.pcap, and give those of every NAME_in.pcap with its port.

    They come in order of time, and the lower port first. Every input is checked before any output
    is replaced.
    """
    inputs = {port: Path(f"{name}_in.pcap") for port, name in sorted(interfaces.items())}
    for path in inputs.values():
        for _ in read_frames(path):
            pass
    for port, name in interfaces.items():
        path = Path(f"{name}_out.pcap")
        try:
            file = stack.enter_context(path.open("wb", buffering=0))
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        switch.ports[port] = partial(_write_now, PcapWriter(file))
    streams = [_from_port(port, path) for port, path in inputs.items()]
    return ((port, frame) for _, port, frame in heapq.merge(*streams))


def _write_now(writer: PcapWriter, frame: bytes) -> None:
    writer.write(time.time_ns(), frame)


def _from_port(port: int, path: Path) -> Iterator[tuple[int, int, bytes]]:
    return ((time_ns, port, frame) for time_ns, frame in read_frames(path))

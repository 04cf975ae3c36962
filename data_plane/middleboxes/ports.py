"""Attached middleboxes on the ports of an emulated network."""

import asyncio
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from data_plane.emulation.fabric import FRAMES_A_TURN, MAX_FRAME_BYTES
from data_plane.middleboxes.attached import AttachedMiddleboxes


@contextmanager
def serving_ports(
    middleboxes: AttachedMiddleboxes, ports: Mapping[str, socket.socket]
) -> Iterator[None]:
    """`ports` has a socket for each switch."""
    loop = asyncio.get_running_loop()

    def send(switch: str, tagged: bytes) -> None:
        with suppress(OSError):  # A full queue, or a frame over the MTU, is a drop.
            ports[switch].send(tagged)

    def read(switch: str) -> None:
        with suppress(OSError):
            for _ in range(FRAMES_A_TURN):
                if not (tagged := ports[switch].recv(MAX_FRAME_BYTES)):
                    loop.remove_reader(ports[switch])
                    return
                middleboxes.take(switch, tagged)

    middleboxes.send = send
    for switch, port in ports.items():
        loop.add_reader(port, read, switch)
    try:
        yield
    finally:
        for port in ports.values():
            loop.remove_reader(port)

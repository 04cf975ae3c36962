"""Attached middleboxes on the ports of an emulated network."""

import asyncio
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

from data_plane.middleboxes.attached import AttachedMiddleboxes
from data_plane.packet_sockets import on_each_frame


@contextmanager
def serving_ports(
    middleboxes: AttachedMiddleboxes, ports: Mapping[str, socket.socket]
) -> Iterator[None]:
    """`ports` has a socket for each switch."""

    def send(switch: str, tagged: bytes) -> None:
        with suppress(OSError):  # A full queue, or a frame over the MTU, is a drop.
            ports[switch].send(tagged)

    middleboxes.send = send
    for switch, port in ports.items():
        on_each_frame(port, partial(middleboxes.take, switch))
    try:
        yield
    finally:
        for port in ports.values():
            asyncio.get_running_loop().remove_reader(port)

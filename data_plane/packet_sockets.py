"""Sockets that carry frames, and the constants of Linux that Python lacks for raw ones."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

MAX_FRAME_BYTES = 65536
# Embedded switches handle so many frames before P4Runtime gets a turn.
FRAMES_A_TURN = 256
ETH_P_ALL = 0x0003
CLONE_NEWNET = 0x40000000
_SO_RCVBUFFORCE, _SO_SNDBUFFORCE = 33, 32
_SOL_PACKET, _IGNORE_OUTGOING = 263, 23
_ADD_MEMBERSHIP, _PROMISCUOUS = 1, 1
_SOCKET_BUFFER_BYTES = 1 << 23


def raw_socket(protocol: int = 0) -> socket.socket:
    """A packet socket, with buffers as large as this user may have."""
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(protocol))
    for forced, capped in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF),
        (_SO_SNDBUFFORCE, socket.SO_SNDBUF),
    ):
        try:
            port.setsockopt(socket.SOL_SOCKET, forced, _SOCKET_BUFFER_BYTES)
        except PermissionError:
            port.setsockopt(socket.SOL_SOCKET, capped, _SOCKET_BUFFER_BYTES)
    return port


def incoming_socket(interface: str, protocol: int) -> socket.socket:
    """A raw socket that reads what arrives on an interface, not what other programs send there."""
    port = raw_socket()
    port.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
    port.bind((interface, protocol))
    return port


def set_promiscuous(port: socket.socket, interface: str) -> None:
    """Have the interface take frames for any address, as long as the socket is open."""
    membership = struct.pack("iHH8x", socket.if_nametoindex(interface), _PROMISCUOUS, 0)
    port.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)


def on_each_frame(port: socket.socket, receive: Callable[[bytes], object]) -> None:
    """Have the running loop read a non-blocking socket's frames, until its far end closes."""
    loop = asyncio.get_running_loop()

    def read() -> None:
        with suppress(OSError):  # Nothing more has come, or the interface is down.
            for _ in range(FRAMES_A_TURN):
                if not (frame := port.recv(MAX_FRAME_BYTES)):
                    loop.remove_reader(port)
                    return
                receive(frame)

    loop.add_reader(port, read)

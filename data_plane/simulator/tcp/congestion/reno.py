"""Reno (RFC 5681): one segment more each round trip, and half the window after a loss."""

from data_plane.simulator.tcp.protocol import slow_start
from data_plane.simulator.tcp.records import connection_at


def on_ack(address: int, delivered: int, now_ps: int) -> int:
    connection = connection_at(address)
    delivered = slow_start(connection, delivered)
    connection.window += delivered / connection.window
    return 0


def on_loss(address: int, is_timeout: int, now_ps: int) -> int:
    connection = connection_at(address)
    connection.threshold = connection.window / 2
    return 0

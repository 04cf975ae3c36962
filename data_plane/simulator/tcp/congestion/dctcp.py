"""DCTCP (RFC 8257): Reno, whose window comes down in proportion to the share of marked segments."""

from data_plane.simulator.tcp.protocol import slow_start
from data_plane.simulator.tcp.records import REDUCING, connection_at

COUNTS_MARKS = True
_GAIN = 1 / 16
# Places in a connection's memory. _UNMARKED is the smoothed share of segments with no mark: the
# RFC's 1 - alpha. The others count the round trip that ends when _ROUND_END is acknowledged.
_UNMARKED, _DELIVERED, _MARKED, _ROUND_END = range(4)


def on_ack(address: int, delivered: int, now_ps: int) -> int:
    connection = connection_at(address)
    memory = connection.memory
    memory[_DELIVERED] += delivered
    memory[_MARKED] += delivered * (connection.heard_mark != 0)
    if connection.unacknowledged > memory[_ROUND_END] and memory[_DELIVERED]:
        unmarked = 1 - memory[_MARKED] / memory[_DELIVERED]
        memory[_UNMARKED] += _GAIN * (unmarked - memory[_UNMARKED])
        memory[_DELIVERED], memory[_MARKED], memory[_ROUND_END] = 0.0, 0.0, connection.unsent
    delivered = slow_start(connection, delivered)
    connection.window += delivered / connection.window
    return 0


def on_loss(address: int, is_timeout: int, now_ps: int) -> int:
    connection = connection_at(address)
    alpha = 1 - connection.memory[_UNMARKED] if connection.state == REDUCING else 1.0
    connection.threshold = connection.window * (1 - alpha / 2)
    return 0

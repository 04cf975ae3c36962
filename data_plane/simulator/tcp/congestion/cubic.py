"""CUBIC (RFC 9438), with fast convergence. Slow start ends at a loss: there is no HyStart."""

from data_plane.simulator.compiled import inlined
from data_plane.simulator.tcp.protocol import slow_start
from data_plane.simulator.tcp.records import connection_at

_C, _BETA = 0.4, 0.7
_ALPHA = 3 * (1 - _BETA) / (1 + _BETA)
_NEWTON_STEPS = 40
# Places in a connection's memory. While _RENO_WINDOW is 0, the next epoch has yet to begin.
_W_MAX, _K, _EPOCH_S, _RENO_WINDOW, _PRIOR_WINDOW = range(5)


def on_ack(address: int, delivered: int, now_ps: int) -> int:
    connection = connection_at(address)
    delivered = slow_start(connection, delivered)
    if not delivered:
        return 0
    memory, window = connection.memory, connection.window
    if memory[_RENO_WINDOW] == 0:
        memory[_W_MAX] = max(memory[_W_MAX], window)
        memory[_K] = _cube_root((memory[_W_MAX] - window) / _C)
        memory[_EPOCH_S], memory[_RENO_WINDOW] = now_ps * 1e-12, window
    alpha = _ALPHA if memory[_RENO_WINDOW] < memory[_PRIOR_WINDOW] else 1.0
    memory[_RENO_WINDOW] += alpha * delivered / window
    t = now_ps * 1e-12 - memory[_EPOCH_S] - memory[_K]
    if _C * t * t * t + memory[_W_MAX] < memory[_RENO_WINDOW]:
        connection.window = max(window, memory[_RENO_WINDOW])
    else:
        t += connection.round_trip_ps * 1e-12
        target = min(max(_C * t * t * t + memory[_W_MAX], window), 1.5 * window)
        connection.window += (target - window) * min(1.0, delivered / window)
    return 0


def on_loss(address: int, is_timeout: int, now_ps: int) -> int:
    connection = connection_at(address)
    memory, window = connection.memory, connection.window
    highest = window * (1 + _BETA) / 2 if window < memory[_W_MAX] else window
    memory[_W_MAX] = 0.0 if is_timeout else highest
    memory[_RENO_WINDOW], memory[_PRIOR_WINDOW] = 0.0, window
    connection.threshold = window * _BETA
    return 0


@inlined
def _cube_root(x: float) -> float:
    """By Newton's method, from above."""
    root = 1.0 + x / 3
    for _ in range(_NEWTON_STEPS):
        root = (2 * root + x / (root * root)) / 3
    return root

"""A fixed number of frames, microflows and transfers, each at a uniformly random time."""

from random import Random
from typing import Any

import numpy as np

from data_plane.simulator.arrivals import NEW
from data_plane.simulator.compiled import inlined, uniform

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


def next_offset_ps(source: Any) -> float:
    """The earliest of n uniform times has a known distribution, so no time need be stored."""
    share = earliest_share(source, source.packets - source.sent)
    return float(source.offset_ps + (source.span_ps - source.offset_ps) * share)


def next_microflow(source: Any) -> int:
    is_new = uniform(source) * (source.packets - source.sent) < source.microflows - source.opened
    back = np.int64(uniform(source) * min(source.opened, source.concurrent))
    return NEW if is_new else int(back)


def start_shares(count: int, phase: float, draw: Random) -> list[float]:
    return [draw.random() for _ in range(count)]


@inlined
def earliest_share(source: Any, count: float) -> float:
    """The smallest of so many uniform numbers from 0 to 1."""
    return _one_less_exp(-_log(uniform(source)) / count)


@inlined
def _log(x: float) -> float:
    """To 12 digits. A library's logarithm differs between machines in its last bit."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11 + q * (1 / 13))))))
    return float(exponent * _LN_2 + 2 * s * series)


@inlined
def _one_less_exp(x: float) -> float:
    """1 − exp(−x), for x from 0 up."""
    halvings = 0
    while x > 2.0**-10:
        x, halvings = x / 2, halvings + 1
    result = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24))))
    for _ in range(halvings):
        result *= 2 - result
    return result

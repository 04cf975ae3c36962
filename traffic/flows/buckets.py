"""The hash that sorts a shared flow's microflows into buckets, as the hosts work it out.

It follows p4src/connection.p4. Both ends count alike, so a reply has the bucket of its request.
"""

from functools import lru_cache

from traffic.flows.match import Microflow

BUCKETS = 256
_WORD, _FACTOR = (1 << 64) - 1, 0x9E3779B97F4A7C15


def bucket_of(microflow: Microflow) -> int:
    return connection_of(microflow) >> 56


@lru_cache(maxsize=1 << 14)
def connection_of(microflow: Microflow) -> int:
    """The whole hash, of 64 bits. A microflow and its replies have the same."""
    source_port, destination_port = microflow.ports or (0, 0)
    ends = _end(microflow.source, source_port) + _end(microflow.destination, destination_port)
    return _mixed(_mixed(ends & _WORD))


def _end(address: int, port: int) -> int:
    return _mixed(_mixed(_mixed(address >> 64) ^ address & _WORD) ^ port)


def _mixed(word: int) -> int:
    word = word * _FACTOR & _WORD
    return word ^ word >> 32

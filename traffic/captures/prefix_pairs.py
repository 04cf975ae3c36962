"""The pairs of prefixes that carry the most bytes of a capture, found in bounded memory."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import blake2b
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from p4steer_base.errors import InputError
from topologies.wiring import ETHERNET_BYTES
from traffic.captures.packets import nothing_to_send, read_capture
from traffic.flows.match import Microflow, Prefix, microflow_of

PAIRS_KEPT = 50_000
MICROFLOWS_KEPT = 4096

# The IP version, and the leading bits of the source and of the destination.
_Key = tuple[int, int, int]


class PrefixLengths(NamedTuple):
    ipv4: int
    ipv6: int


@dataclass(frozen=True)
class PrefixPair:
    """`microflows` is exact up to MICROFLOWS_KEPT, and beyond that has an error of about 2%."""

    source: Prefix
    destination: Prefix
    frame_bytes: int
    microflows: int


@dataclass(frozen=True)
class Survey:
    """`pairs` are the heaviest, in falling order. The rest is of all packets that can be sent."""

    pairs: tuple[PrefixPair, ...]
    packets: int
    frame_bytes: int
    span_s: float
    skipped: Counter[str]


class _DistinctCount:
    """Wegman's adaptive sampling: whenever too many hashes are kept, half of their range goes."""

    def __init__(self) -> None:
        self._hashes: set[int] = set()
        self._one_in = 1

    def add(self, microflow: Microflow) -> None:
        digest = int.from_bytes(blake2b(repr(tuple(microflow)).encode(), digest_size=8).digest())
        if digest % self._one_in == 0:
            self._hashes.add(digest)
        while len(self._hashes) > MICROFLOWS_KEPT:
            self._one_in *= 2
            self._hashes = {each for each in self._hashes if each % self._one_in == 0}

    @property
    def count(self) -> int:
        return len(self._hashes) * self._one_in


def survey_capture(path: Path, most: int, lengths: PrefixLengths) -> Survey:
    """The `most` heaviest pairs, with their exact bytes. The file is read two or three times.

    Where there are too many pairs to count them all, Misra and Gries's summary picks candidates.
    It never loses a pair that has more than one PAIRS_KEPT-th of the bytes.
    """
    if path.is_fifo() or path.is_char_device():
        raise InputError(f"{path}: must be a file, not a pipe, because it is read more than once")
    skipped, weights = Counter[str](), Counter[_Key]()
    packets = total_bytes = 0
    first_ns, last_ns = math.inf, -math.inf
    kept, is_exact = max(PAIRS_KEPT, most), True
    for time_ns, packet in read_capture(path, skipped):
        frame_bytes = ETHERNET_BYTES + len(packet)
        packets, total_bytes = packets + 1, total_bytes + frame_bytes
        first_ns, last_ns = min(first_ns, time_ns), max(last_ns, time_ns)
        weights[_key(packet, lengths)] += frame_bytes
        if len(weights) > 2 * kept:
            *heavy, (_, cut) = weights.most_common(kept + 1)
            weights, is_exact = Counter({key: weight - cut for key, weight in heavy}), False
    if not packets:
        raise nothing_to_send(path, skipped)
    if not is_exact:
        weights = Counter(dict.fromkeys(weights, 0))
        for key, packet in _keyed_packets(path, lengths):
            if key in weights:
                weights[key] += ETHERNET_BYTES + len(packet)
    microflows = {key: _DistinctCount() for key, _ in weights.most_common(most)}
    for key, packet in _keyed_packets(path, lengths):
        if key in microflows:
            microflows[key].add(microflow_of(packet))
    pairs = tuple(
        PrefixPair(*_prefixes(key, lengths), weights[key], distinct.count)
        for key, distinct in microflows.items()
    )
    return Survey(pairs, packets, total_bytes, (last_ns - first_ns) / 1e9, skipped)


def _keyed_packets(path: Path, lengths: PrefixLengths) -> Iterator[tuple[_Key, bytes]]:
    return ((_key(packet, lengths), packet) for _, packet in read_capture(path, Counter()))


def _key(packet: bytes, lengths: PrefixLengths) -> _Key:
    if packet[0] >> 4 == 4:
        shift = 32 - lengths.ipv4
        return 4, int.from_bytes(packet[12:16]) >> shift, int.from_bytes(packet[16:20]) >> shift
    shift = 128 - lengths.ipv6
    return 6, int.from_bytes(packet[8:24]) >> shift, int.from_bytes(packet[24:40]) >> shift


def _prefixes(key: _Key, lengths: PrefixLengths) -> tuple[Prefix, Prefix]:
    def prefix(bits: int) -> Prefix:
        if key[0] == 4:
            return IPv4Network((bits << 32 - lengths.ipv4, lengths.ipv4))
        return IPv6Network((bits << 128 - lengths.ipv6, lengths.ipv6))

    return prefix(key[1]), prefix(key[2])

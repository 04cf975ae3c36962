"""Frame sizes and payloads with which each function of a chain has its ratio."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from p4steer_base.errors import InputError
from topologies.functions.compress import BLOCK_BYTES
from topologies.functions.kind import MAX_GROWTH_BYTES
from topologies.model import Function, Topology
from topologies.wiring import ETHERNET_BYTES
from traffic.flows.chain import chain_of
from traffic.flows.macroflow import (
    DEFAULT_FRAME_BYTES,
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    Macroflow,
    chain_ratio,
)
from traffic.synthetic.layout import head_of
from traffic.synthetic.stages import sizes_after, stages_of

# Frames are whole bytes, so a ratio is only ever nearly met. The first bound is used if some size
# meets it. The second, with the rounding of packet counts, still keeps a link within 2%.
_TOLERANCES = (0.004, 0.014)
_CLOSE = 0.001

Chain = tuple[Function, ...]


class Shaper:
    """The frames that one macroflow can be sent in."""

    def __init__(
        self, topology: Topology, flow: Macroflow, splits: Sequence[Sequence[int]] = ()
    ) -> None:
        """Raises ValueError if the pipeline cannot produce the flow's ratio.

        `splits` are the hops of its functions on each route, and the frames must suit them all. If
        it is a split that cannot produce the ratio, this is an InputError.
        """
        # Numbered from 0, so that flows which are split alike share their sizes.
        self._visits = {
            tuple(map(sorted({*hops}).index, hops)) if len({*hops}) > 1 else ()
            for hops in splits or [()]
        }
        self._chain, self._is_compressible = chain_of(topology, flow), flow.compressible
        fixed = flow.frame_bytes
        if any(function.overhead_bytes for function in self._chain):
            fixed = fixed or DEFAULT_FRAME_BYTES
        # It stands for the headers and the packet's number, which cannot be shaped.
        self._head = bytes(range(1, head_of(flow).length - ETHERNET_BYTES + 1))
        # A program that declares no ratio and no undo is taken to leave a frame's size alone.
        attached = [each for each in self._chain if each.is_attached]
        self._is_guess = any(each.ratio != 1 or each.has_attached_undo for each in attached)
        self._all_sizes = range(max(MIN_FRAME_BYTES, head_of(flow).length), MAX_FRAME_BYTES + 1)
        if fixed and fixed not in self._all_sizes:
            raise ValueError(f"the headers of its match need frames of {self._all_sizes[0]} bytes")
        self._sizes = range(fixed, fixed + 1) if fixed else self._all_sizes
        if attached and not any(self._fitting(self._sizes, _TOLERANCES[-1])):
            self._is_guess = True  # No run is refused for a ratio that a program may yet change.
        # A real compressor would find nothing to save in the smallest frames.
        if self._is_guess and not fixed:
            self._sizes = range(DEFAULT_FRAME_BYTES, DEFAULT_FRAME_BYTES + 1)
        for self._tolerance in _TOLERANCES:
            if smallest := next(self._fitting(self._sizes, self._tolerance), None):
                self.smallest_frame_bytes = smallest
                return
        if any(self._visits):
            raise InputError(f"{flow.place}: as the plan splits it, {self._why_not(flow, fixed)}")
        raise ValueError(self._why_not(flow, fixed))

    def frame_sizes(self, at_most: int) -> Iterator[int]:
        """The sizes that meet the ratios, largest first."""
        sizes = range(min(at_most, self._sizes[-1]), self.smallest_frame_bytes - 1, -1)
        return self._fitting(sizes, self._tolerance)

    def sizes_near(self, frame_bytes: int) -> Iterator[int]:
        """The sizes that meet the ratios closely, then all that meet them; each nearest first."""
        sizes = sorted(self._sizes, key=lambda size: abs(size - frame_bytes))
        for tolerance in (_CLOSE, self._tolerance):
            yield from self._fitting(sizes, tolerance)

    def payload(self, frame_bytes: int, draw: random.Random) -> bytes:
        """What follows the head: as few zeros as the compressors need, then random bytes."""
        length = frame_bytes - ETHERNET_BYTES - len(self._head)
        noise = draw.randbytes(length)
        if not self._is_compressible:
            return noise
        if self._is_guess:
            kept = math.prod(each.ratio for each in self._chain if each.kind == "compress")
            zeros = min(length, round(frame_bytes * (1 - kept)))
            return bytes(zeros) + noise[zeros:]
        chains = [stages_of(self._chain, each) for each in self._visits]
        wanted = [sizes_after(stages, self._head + bytes(length)) for stages in chains]
        for zeros in range(0, length, BLOCK_BYTES):
            payload = bytes(zeros) + noise[zeros:]
            if [sizes_after(stages, self._head + payload) for stages in chains] == wanted:
                return payload
        return bytes(length)

    def _fitting(self, sizes: Iterable[int], tolerance: float) -> Iterator[int]:
        return (
            size
            for size in sizes
            if self._is_guess
            or all(
                _error(self._chain, each, self._head, size) <= tolerance for each in self._visits
            )
        )

    def _why_not(self, flow: Macroflow, fixed: int | None) -> str:
        start = f"the pipeline cannot produce the ratio {flow.ratio:.4g} of chain {flow.chain_text}"
        limit = (
            f"a switch can add or remove at most {MAX_GROWTH_BYTES} bytes, and keeps the headers"
        )
        if fixed and (sizes := list(self._fitting(self._all_sizes, _TOLERANCES[-1]))):
            nearest = min(sizes, key=lambda size: abs(size - fixed))
            return f"{start} in {fixed}-byte frames: {limit}; frame_bytes {nearest} would work"
        return f"{start} at any frame size: {limit}"


def unproducible(topology: Topology, flows: Iterable[Macroflow]) -> list[str]:
    """A message for each flow whose ratio the pipeline cannot produce."""
    problems = []
    causes: dict[Macroflow, str] = {}
    for flow in flows:
        kind = replace(flow, id="", source="", destination="", rate_mbps=1, requests=1, rules=1)
        if kind not in causes:
            try:
                Shaper(topology, flow)
                causes[kind] = ""
            except ValueError as error:
                causes[kind] = str(error)
        if causes[kind]:
            problems.append(f"{flow.place}: {causes[kind]}")
    return problems


@lru_cache(maxsize=1 << 16)
def _error(chain: Chain, visits: tuple[int, ...], head: bytes, frame_bytes: int) -> float:
    """The furthest that the most compressible frame is from its ideal size, after any function."""
    packet = head + bytes(frame_bytes - ETHERNET_BYTES - len(head))
    return max(
        (
            abs(size / (frame_bytes * chain_ratio(chain[:count], frame_bytes)) - 1)
            for count, size in enumerate(sizes_after(stages_of(chain, visits), packet), 1)
        ),
        default=0.0,
    )

"""The sizes of a flow's transfers: one number, an exponential distribution, or a file.

A file has a size in bytes and its cumulative fraction or percentage on each line. A header may
give the columns another order, and the sizes a unit. Sizes between two lines are equally likely, as
in the traffic generators that such files are written for.
"""

import bisect
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from p4steer_base.errors import InputError
from p4steer_base.text import read_text
from p4steer_base.units import SHARE, SIZE, number, number_and_unit
from topologies.spelling import Vocabulary
from traffic.flows.spreadsheet import Sheet

MOST_BYTES = 10**12
_STARTS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_COLUMNS = Vocabulary(
    {
        "size_bytes": "bytes flow_size transfer_size message_size",
        "share": "cdf cumulative fraction probability percent percentage percentile",
    },
    share=SHARE,
)


@dataclass(frozen=True)
class ExponentialSizes:
    mean_bytes: float

    def quantile(self, share: float) -> float:
        return -self.mean_bytes * math.log1p(-share)


@dataclass(frozen=True)
class TabulatedSizes:
    """`shares` rise from 0 to 1. Each is that of the transfers of up to so many `bytes`."""

    bytes: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def mean_bytes(self) -> float:
        steps = zip(pairwise(self.bytes), pairwise(self.shares), strict=True)
        return max(1.0, sum((a + b) / 2 * (high - low) for (a, b), (low, high) in steps))

    def quantile(self, share: float) -> float:
        """The size that this share of transfers do not exceed. The share must be below 1."""
        above = bisect.bisect_right(self.shares, share)
        (a, b), (low, high) = self.bytes[above - 1 : above + 1], self.shares[above - 1 : above + 1]
        return a + (b - a) * (share - low) / (high - low)


Sizes = ExponentialSizes | TabulatedSizes


def sizes_of(transfer_bytes: int | str) -> TabulatedSizes:
    """The distribution of sizes that a result of `parse_transfer_bytes` stands for."""
    if isinstance(transfer_bytes, str):
        return read_sizes(Path(transfer_bytes))
    return TabulatedSizes((transfer_bytes, transfer_bytes), (0, 1))


def is_size(text: str) -> bool:
    """Whether it is meant as a number of bytes, and not as the name of a file."""
    digits, unit = number_and_unit(text)
    is_number = re.fullmatch(r"[+-]?[\d.][\d.,'\u2019\s]*(e[+-]?\d+)?", digits, re.I)
    return bool(is_number) and (not unit or SIZE.has_unit(unit))


def parse_transfer_bytes(text: str, folder: Path = Path()) -> int | str:
    """A number of bytes, or the whole path of a good size file. Raises ValueError otherwise."""
    if is_size(text):
        size = round(SIZE.value_of(text), 6)
        if not (1 <= size <= MOST_BYTES and size.is_integer()):
            raise ValueError(f"must be a whole number from 1 to {MOST_BYTES:,}, not {text:.40}")
        return int(size)
    if "\0" in text:
        raise ValueError(f"is not a number of bytes or a size file: {text!r:.40}")
    try:
        read_sizes(path := folder / text)
    except InputError as error:
        raise ValueError(f"is not a number of bytes or a size file: {error.problems[0]}") from None
    return str(path.resolve())


def read_sizes(path: Path) -> TabulatedSizes:
    return _parsed(read_text(path), path)


@lru_cache(maxsize=16)
def _parsed(text: str, path: Path) -> TabulatedSizes:
    sizes, shares, line = [0.0], [0.0], 0
    for line, size, share in _points(text, path):
        for name, value, before in (("size", size, sizes), ("cumulative share", share, shares)):
            if value < before[-1]:
                fault = f"falls from {before[-1]:.10g} to" if len(before) > 1 else "is below 0:"
                raise InputError(f"{path}: line {line}: the {name} {fault} {value:.10g}")
        if size > MOST_BYTES:
            raise InputError(f"{path}: line {line}: the size is over {MOST_BYTES:,} bytes")
        sizes.append(size)
        shares.append(share)
    if not line:
        raise InputError(f"{path}: has no sizes")
    if not any(math.isclose(shares[-1], whole, rel_tol=1e-6) for whole in (1, 100)):
        raise InputError(
            f"{path}: line {line}: the cumulative share ends at {shares[-1]:.10g}, and must end at "
            "1 or 100"
        )
    if sizes[-1] < 1:
        raise InputError(f"{path}: line {line}: the largest size is under 1 byte")
    return TabulatedSizes(tuple(sizes), tuple(share / shares[-1] for share in shares))


def _points(text: str, path: Path) -> Iterator[tuple[int, float, float]]:
    """Each line's number, size and share, below any title and header."""
    rows = [(n, row) for n, line in enumerate(text.split("\n"), 1) if (row := _cells(line))]
    start = next((at for at, (_, row) in enumerate(rows) if _STARTS_NUMBER.match(row[0])), 0)
    header = [_COLUMNS.find(label) for label in rows[start - 1][1]] if start else []
    keys = [each and each.key for each in header]
    size = next((each for each in header if each and each.key == "size_bytes"), None)
    if start and not size and re.search("packet|pkt", " ".join(rows[start - 1][1]), re.I):
        raise InputError(f"{path}: line {rows[start - 1][0]}: sizes must be in bytes, not packets")
    is_named = bool(size) and "share" in keys
    places = (keys.index("size_bytes"), keys.index("share")) if is_named else (0, 1)
    width, points = len(header) if is_named else 2, []
    for line, row in rows[start:]:
        if not max(places) < len(row) <= width:
            raise InputError(
                f"{path}: line {line}: must be a size in bytes and its cumulative fraction or "
                f"percentage, not {' '.join(row)!r:.40}"
            )
        points.append((line, {"size": row[places[0]], "share": row[places[1]].rstrip(" %")}))
    sheet = Sheet(points, [], ",", units={"size": size.unit if size else ""})
    for line, cells in points:
        try:
            count = sheet.number(cells["size"], "size", SIZE, is_whole="," in cells["size"])
            yield line, count, number(cells["share"], lambda mark: False)
        except ValueError as error:
            raise InputError(f"{path}: line {line}: {error}") from None


def _cells(line: str) -> list[str]:
    """A line's cells, split at semicolons, tabs or commas, or else spaces. A comment has none."""
    line = line.partition("#")[0].strip(" \t\r;,")
    has_decimal_comma = re.fullmatch(r"[\d,]*\d +\d+,\d+", line)
    delimiter = next((each for each in ";\t," if each in line and not has_decimal_comma), " ")
    cells = re.findall(f' *"[^"]*"|[^{delimiter}]+', line)
    return [text for cell in cells if (text := cell.strip().strip('"'))]

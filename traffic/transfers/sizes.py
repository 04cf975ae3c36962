"""The sizes of a flow's transfers: one number, an exponential distribution, or a file.

A file has a size and its cumulative fraction or percentage on each line. A header may give the
columns another order, and the sizes a unit; so may the file's name, as in FILE@packets. Sizes
between two lines are equally likely, as in the traffic generators that such files are written for.

Two simulators have layouts of their own. ns-2's files, such as pFabric's, have a 1 between the two
numbers. Homa's begin with their mean, and only the sizes that they list occur.
"""

import bisect
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from p4steer_base.errors import InputError, warn
from p4steer_base.phrases import figure, listed
from p4steer_base.text import read_text
from p4steer_base.units import SHARE, SIZE, number, number_and_unit
from topologies.spelling import Meaning, Vocabulary
from traffic.flows.spreadsheet import Sheet

MOST_BYTES = 10**12
PACKET_BYTES = 1460
"""A full TCP segment's payload on Ethernet."""
_MEAN_TOLERANCE = 0.02
_STARTS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_COLUMNS = Vocabulary(
    {
        "size_bytes": "bytes flow_size transfer_size message_size",
        "share": "cdf cumulative fraction probability percent percentage percentile",
    },
    share=SHARE,
)
_WORD = re.compile(r"[^\W_]+")

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def _bytes_in(unit: str) -> float | None:
    return PACKET_BYTES if re.fullmatch("packets?|pkts?", unit, re.I) else SIZE.scale_of(unit)


_SIZE = replace(SIZE, scale_of=_bytes_in)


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
        return read_sizes(*_file_and_unit(transfer_bytes))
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
    path, unit = _file_and_unit(str(folder / text))
    try:
        read_sizes(path, unit)
    except InputError as error:
        raise ValueError(f"is not a number of bytes or a size file: {error.problems[0]}") from None
    return f"{path.resolve()}@{unit}" if unit else str(path.resolve())


def size_files(sizes: Iterable[int | str | None]) -> list[Path]:
    """The files among flows' `transfer_bytes`, each once."""
    return sorted({_file_and_unit(each)[0] for each in sizes if isinstance(each, str)})


def _file_and_unit(name: str) -> tuple[Path, str]:
    """The two parts of FILE@UNIT. The unit may be left out."""
    file, _, unit = name.rpartition("@")
    return (Path(file), unit) if file and _SIZE.has_unit(unit) else (Path(name), "")


def read_sizes(path: Path, unit: str = "") -> TabulatedSizes:
    """`unit` is that of the sizes that state none."""
    return _parsed(read_text(path), path, unit)


@lru_cache(maxsize=16)
def _parsed(text: str, path: Path, unit: str) -> TabulatedSizes:
    sizes, shares, line = [0.0], [0.0], 0
    mean_bytes, points = _points(text, path, unit)
    for line, size, share in points:
        for name, value, before in (("size", size, sizes), ("cumulative share", share, shares)):
            if value < before[-1]:
                fault = f"falls from {before[-1]:.10g} to" if len(before) > 1 else "is below 0:"
                raise InputError(f"{path}: line {line}: the {name} {fault} {value:.10g}")
        if size > MOST_BYTES:
            raise InputError(f"{path}: line {line}: the size is over {MOST_BYTES:,} bytes")
        if mean_bytes is not None:  # A step, so that no size between two lines is drawn.
            sizes.append(size)
            shares.append(shares[-1])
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
    found = TabulatedSizes(tuple(sizes), tuple(share / shares[-1] for share in shares))
    if mean_bytes is not None and abs(mean_bytes / found.mean_bytes - 1) > _MEAN_TOLERANCE:
        warn(
            f"{path}: its first number is taken for its mean, {figure(mean_bytes)} bytes, but its "
            f"sizes have a mean of {figure(found.mean_bytes)}"
        )
    return found


def _points(
    text: str, path: Path, unit: str
) -> tuple[float | None, list[tuple[int, float, float]]]:
    """The mean in bytes, if the file states one; and each line's number, bytes and share."""
    lines = text.split("\n")
    (line, header), rows = _header_and_rows(lines)
    try:
        unit = _unit_of(header, unit)
    except ValueError as error:
        raise InputError(f"{path}: line {line}: {error}") from None
    cells = []
    if has_mean := len(rows) > 1 and rows[0][1] == [lines[rows[0][0] - 1].strip()]:
        line, [mean] = rows.pop(0)
        cells.append((line, {"size": mean, "share": "0"}))
    places = _places(header[: max((len(row) for _, row in rows), default=0)])
    if rows and not places and all(row[1:-1] == ["1"] for _, row in rows):
        if not unit:
            raise InputError(
                f"{path}: has ns-2's three columns, whose sizes may be packets or bytes; "
                f"name it as {path.name}@packets or {path.name}@bytes"
            )
        rows = [(line, row[::2]) for line, row in rows]
    width, (size_at, share_at) = len(header) if places else 2, places or (0, 1)
    for line, row in rows:
        if not max(size_at, share_at) < len(row) <= width:
            raise InputError(
                f"{path}: line {line}: must be a size in bytes and its cumulative fraction or "
                f"percentage, not {' '.join(row)!r:.40}"
            )
        cells.append((line, {"size": row[size_at], "share": row[share_at].rstrip(" %")}))
    sheet, points = Sheet(cells, [], ";" if ";" in text else ",", units={"size": unit}), []
    for line, each in cells:
        try:
            count = sheet.number(each["size"], "size", _SIZE, is_whole="," in each["size"])
            points.append((line, count, number(each["share"], lambda mark: False)))
        except ValueError as error:
            raise InputError(f"{path}: line {line}: {error}") from None
    return (points[0][1], points[1:]) if has_mean else (None, points)


def _header_and_rows(lines: list[str]) -> tuple[Row, list[Row]]:
    """The header, which may be empty, and the rows of numbers below it.

    A line with a number in it is a title. A comment is a header if it has a cell for each column.
    """
    rows = [(n, row) for n, row in enumerate(map(_cells, lines), 1) if set(row) - {"-"}]
    start = next((at for at, (_, row) in enumerate(rows) if _STARTS_NUMBER.match(row[0])), 0)
    line, labels = rows[start - 1] if start else (0, [])
    if rows and not start and (line := rows[0][0] - 1):
        comment = _cells(lines[line - 1].lstrip(" #"))
        labels = comment if len(comment) == len(rows[-1][1]) else []
    is_title = any(map(_STARTS_NUMBER.match, " ".join(labels).split())) and not _places(labels)
    return (line, [] if is_title else labels), rows[start:]


def _unit_of(header: list[str], given: str) -> str:
    """The one unit that the header and the user give. Raises ValueError if they give two."""
    if bits := re.search(r"(?<![a-z])[kmg]?bits?\b", " ".join(header), re.I):
        raise ValueError(f"sizes must be in bytes or packets, not {bits[0]}")
    named = [*(_meaning(label).unit for label in header), given]
    units = {_SIZE.scale_of(each): each for each in named if _SIZE.has_unit(each)}
    if len(units) > 1:
        raise ValueError(f"the sizes have several units: {listed(units.values())}")
    return next(iter(units.values()), "")


def _places(header: list[str]) -> tuple[int, int] | None:
    """The columns of the size and the share, if the header shows which they are."""
    keys = [_meaning(label).key for label in header]
    is_named = "size_bytes" in keys and "share" in keys
    return (keys.index("size_bytes"), keys.index("share")) if is_named else None


def _meaning(label: str) -> Meaning:
    """A label that is not one of ours is known by a word, as "share of flows" or "length (kB)"."""
    if (found := _COLUMNS.find(label)) and (found.unit or found.key == "share"):
        return found
    words = [*_WORD.findall(label), *re.findall(r"\((.*?)\)", label.replace(" ", ""))]
    if any(_COLUMNS.find(word) == Meaning("share") for word in words):
        return Meaning("share")
    unit = next((word for word in words if len(word) > 1 and _SIZE.has_unit(word)), "")
    return Meaning("size_bytes" if found or unit else "", unit)


def _cells(line: str) -> list[str]:
    """A line's cells, split at semicolons, tabs or commas, or else spaces. A comment has none."""
    line = line.partition("#")[0].strip(" \t\r;,")
    has_decimal_comma = re.fullmatch(r"[\d,]*\d +\d+,\d+", line)
    delimiter = next((each for each in ";\t," if each in line and not has_decimal_comma), " ")
    cells = re.findall(f' *"[^"]*"|[^{delimiter}]+', line)
    return [text for cell in cells if (text := cell.strip().strip('"'))]

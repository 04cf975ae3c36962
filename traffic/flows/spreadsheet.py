"""CSV as people and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from topologies.errors import InputError, nearest, unknown, warn
from topologies.text import read_text
from traffic.flows.code_page import Cell, decode_sheet

MAX_LINES = 1_000_000
_DELIMITERS = ",;\t|"
_MOST_ROWS_ABOVE_HEADER = 20
_FORMULA = re.compile(r"'*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Thousands set apart by one mark, and perhaps decimals after another.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,' \u00a0\u2009\u202f\u2019])\d{3}(?:(?P=mark)\d{3})*"
    r"(?:(?!(?P=mark))(?P<point>[.,])\d+)?",
    re.A,
)


@dataclass(frozen=True)
class Sheet:
    """A file's rows, each with its line and its non-empty cells by column name."""

    rows: list[tuple[int, dict[str, str]]]
    problems: list[tuple[int, str]]
    delimiter: str
    _marks: dict[str, tuple[set[str], set[str]]] = field(default_factory=dict)

    def number(self, text: str, column: str) -> float:
        """The cell's value. Raises ValueError if it is none, or could be read in two ways."""
        grouped = _GROUPED.fullmatch(text)
        if grouped and self._groups_thousands(text, column):
            plain = text.replace(grouped["mark"], "").replace(",", ".")
        else:
            plain = text.replace(",", ".")
        if not _NUMBER.fullmatch(plain):
            raise ValueError(f"must be a number with no unit, not {text!r:.40}")
        if not math.isfinite(value := float(plain)):
            raise ValueError(f"must be a finite number, not {text!r:.40}")
        return value

    def _groups_thousands(self, text: str, column: str) -> bool:
        """Only a number such as 1,250 is in doubt, and the rest of its column may settle that."""
        if not _THOUSANDS.fullmatch(text):
            return True
        if column not in self._marks:
            self._marks[column] = _marks_in(cells.get(column, "") for _, cells in self.rows)
        mark, (decimal, grouping) = text[-4], self._marks[column]
        if (mark in decimal) != (mark in grouping):
            return mark in grouping
        # Semicolons come from places where a point may group thousands; a comma may anywhere.
        if mark == "." and self.delimiter != ";" and mark not in grouping:
            return False
        whole, rest = text.split(mark)
        raise ValueError(f"{text!r} is ambiguous: write {whole}{rest} or {whole}.{rest}0")


def _marks_in(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The decimal marks and the thousands marks of the cells that can be read in only one way."""
    decimal: set[str] = set()
    grouping: set[str] = set()
    for cell in cells:
        if _THOUSANDS.fullmatch(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            grouping.add(grouped["mark"])
            decimal.update(grouped["point"] or "")
        else:
            decimal.update(mark for mark in ".," if mark in cell)
    return decimal, grouping


def read_sheet(
    path: Path, columns: Collection[str], required: Collection[str], names: Collection[str]
) -> Sheet:
    """Find the delimiter and the header, which may lie under a title, and read the rows.

    `names` are those that the cells may hold, which can tell the file's code page.
    """

    def foreign_cells(text: str) -> Iterator[Cell]:
        _, _, header, rows = _table(text, path, columns)
        for line, cells in rows:
            for name, cell in zip(header, cells, strict=False):
                if not cell.isascii() and name in columns:
                    yield line, name, cell

    text = read_text(path, lambda data: decode_sheet(data, path, names, foreign_cells))
    delimiter, header_line, header, rows = _table(text, path, columns)
    if problems := list(_header_problems(header, columns, required)):
        raise InputError(*(f"{path}: line {header_line}: {problem}" for problem in problems))
    for name in filter(lambda name: name and name not in columns, header):
        warn(f"{path}: line {header_line}: the column {name!r} is not one of ours, and is ignored")
    sheet = Sheet([], [], delimiter)
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows:
        stray = [cell for at, cell in enumerate(cells) if cell and (at >= width or not header[at])]
        if stray:
            sheet.problems.append((line, f"{stray[0]!r:.40} is in a column that has no header"))
        elif len(cells) < width:
            sheet.problems.append((line, f"has {len(cells)} cells, but the header has {width}"))
        elif [_column_name(cell) for cell in cells] != header:
            pairs = (pair for pair in zip(header, cells, strict=False) if pair[0] in columns)
            sheet.rows.append((line, {name: _unguarded(cell) for name, cell in pairs if cell}))
    return sheet


def guarded(text: str) -> str:
    """`text` for a cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.casefold())


def _table(
    text: str, path: Path, columns: Collection[str]
) -> tuple[str, int, list[str], Iterator[tuple[int, list[str]]]]:
    """The delimiter, the header's line and names, and the rows under it."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines")
    _, delimiter, first_line = max(
        (_header_candidate(text, delimiter, columns) for delimiter in _DELIMITERS),
        key=lambda candidate: candidate[0],
    )
    rows = (row for row in _rows(text, delimiter, path) if row[0] >= first_line)
    header_line, cells = next(rows, (1, []))
    return delimiter, header_line, [_column_name(cell) for cell in cells], rows


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, trimmed, with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}: line {line}: not valid CSV: {error}") from None


def _header_candidate(text: str, delimiter: str, columns: Collection[str]) -> tuple[int, str, int]:
    """The most column names that an early line holds, with the delimiter and that line."""
    best = (0, delimiter, 1)
    for line, row in enumerate(text.split("\n", _MOST_ROWS_ABOVE_HEADER)[:-1] or [text], 1):
        names = {_column_name(cell.strip().strip('"').strip()) for cell in row.split(delimiter)}
        if (found := len(names.intersection(columns))) > best[0]:
            best = (found, delimiter, line)
    return best


def _header_problems(
    header: list[str], columns: Collection[str], required: Collection[str]
) -> Iterator[str]:
    if not set(header).intersection(columns):
        yield f"no header found; the first row must name the columns, such as {','.join(required)}"
        return
    unused = [name for name in columns if name not in header]
    for index, name in enumerate(header):
        if name not in columns and nearest(name, unused):
            yield unknown("column", name, unused)
        elif name in columns and name in header[:index]:
            yield f"duplicate column {name!r}"
    yield from (f"the column {name!r} is missing" for name in required if name not in header)

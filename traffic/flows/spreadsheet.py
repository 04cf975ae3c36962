"""CSV as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from p4steer_base.errors import InputError, nearest, unknown, warn
from p4steer_base.phrases import counted
from p4steer_base.text import read_text
from p4steer_base.units import COUNT, GROUPED, THOUSANDS, Measure, number, number_and_unit
from topologies.spelling import Meaning, Vocabulary
from traffic.flows.code_page import Cell, decode_sheet

MAX_LINES = 1_000_000
_DELIMITERS = ",;\t|"
_MOST_ROWS_ABOVE_HEADER = 20
_FORMULA = re.compile(r"'*[=+\-@]")


@dataclass(frozen=True)
class Sheet:
    """A file's rows, each with its line and its non-empty cells by column name.

    `place` is where its header is, and `units` are those that the header gives.
    """

    rows: list[tuple[int, dict[str, str]]]
    problems: list[tuple[int, str]]
    delimiter: str
    place: str = ""
    units: dict[str, str] = field(default_factory=dict)
    _marks: dict[str, tuple[set[str], set[str]]] = field(default_factory=dict)

    def number(
        self, text: str, column: str, measure: Measure = COUNT, is_whole: bool = False
    ) -> float:
        """The cell's value. Raises ValueError if it is none, or could be read in two ways."""
        unit = number_and_unit(text)[1] or self.units.get(column, "")

        def read(digits: str) -> float:
            is_count = is_whole and (not unit or measure.scale_of(unit) == 1)
            if is_count and not digits.endswith("000"):  # Then 1,800 cannot be 1.8.
                return number(digits, lambda mark: True)
            return number(digits, lambda mark: self._is_grouping(mark, column))

        return measure.value_of(text, self.units.get(column, ""), read)

    def cells(self, column: str) -> Iterator[str]:
        return (cells[column] for _, cells in self.rows if column in cells)

    def _is_grouping(self, mark: str, column: str) -> bool | None:
        """The rest of its column may settle what a number such as 1,250 means."""
        if column not in self._marks:
            self._marks[column] = _marks_in(number_and_unit(e)[0] for e in self.cells(column))
        decimal, grouping = self._marks[column]
        if (mark in decimal) != (mark in grouping):
            return mark in grouping
        # Semicolons come from places where a point may group thousands; a comma may anywhere.
        return False if mark == "." and self.delimiter != ";" and mark not in grouping else None


def _marks_in(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The decimal marks and the thousands marks of the cells that can be read in only one way."""
    decimal: set[str] = set()
    grouping: set[str] = set()
    for cell in cells:
        if THOUSANDS.fullmatch(cell):
            continue
        if grouped := GROUPED.fullmatch(cell):
            grouping.add(grouped["mark"])
            decimal.update(grouped["point"] or "")
        else:
            decimal.update(mark for mark in ".," if mark in cell)
    return decimal, grouping


def read_sheet(
    path: Path, columns: Vocabulary, required: Collection[str], names: Collection[str]
) -> Sheet:
    """Find the delimiter and the header, which may lie under a title, and read the rows.

    `names` are those that the cells may hold, which can tell the file's code page.
    """

    def foreign_cells(text: str) -> Iterator[Cell]:
        _, _, header, rows = _table(text, path, columns)
        keys = [each.key for each in _meanings(header, columns, required)]
        for line, cells in rows:
            for name, cell in zip(keys, cells, strict=False):
                if not cell.isascii() and name in columns.keys:
                    yield line, name, cell

    text = read_text(path, lambda data: decode_sheet(data, path, names, foreign_cells))
    delimiter, header_line, header, rows = _table(text, path, columns)
    return sheet_of(f"{path}: line {header_line}", header, rows, columns, required, delimiter)


def sheet_of(
    place: str,
    header: list[str],
    rows: Iterable[tuple[int, list[str]]],
    columns: Vocabulary,
    required: Collection[str],
    delimiter: str = ",",
) -> Sheet:
    """From numbered rows of cells. `place` is where the header is."""
    labels, meanings = [_column_name(each) for each in header], _meanings(header, columns, required)
    typed, header = header, [each.key for each in meanings]
    if problems := list(_header_problems(typed, header, columns.keys, required)):
        raise InputError(*(f"{place}: {problem}" for problem in problems))
    for name in filter(lambda name: name and name not in columns.keys, header):
        meant = columns.find(name)
        hint = f"; call it {meant.key} to have it read" if meant and meant.key not in header else ""
        warn(f"{place}: the column {name!r} is not one of ours, and is ignored{hint}")
    sheet = Sheet([], [], delimiter, place, dict(meanings))
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows:
        stray = [cell for at, cell in enumerate(cells) if cell and (at >= width or not header[at])]
        if stray:
            sheet.problems.append((line, f"{stray[0]!r:.40} is in a column that has no header"))
        elif len(cells) < width:
            cause = f"has {counted(len(cells), 'cell')}, but the header has {width}"
            sheet.problems.append((line, cause))
        elif [_column_name(cell) for cell in cells] != labels:
            pairs = (pair for pair in zip(header, cells, strict=False) if pair[0] in columns.keys)
            sheet.rows.append((line, {name: _unguarded(cell) for name, cell in pairs if cell}))
    return sheet


def guarded(text: str) -> str:
    """`text` for a cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.casefold())


def _meanings(header: list[str], columns: Vocabulary, required: Collection[str]) -> list[Meaning]:
    """A column that is not ours keeps its name.

    A header that calls all required columns by our names may also have a `name` or a `time` of the
    user's own. There, a synonym counts only if it also looks like our name.
    """
    names = [_column_name(label) for label in header]
    unused = [key for key in columns.keys if key not in names]
    uses_our_names = set(required) <= set(names)

    def meaning(label: str, name: str) -> Meaning:
        if name in columns.keys:
            return columns.find(name) or Meaning(name)
        found = columns.find(label)
        if not found or (uses_our_names and not nearest(name, unused)):
            return Meaning(name)
        return found if found.key in (*unused, *required) else Meaning(name)

    return list(map(meaning, header, names))


def _table(
    text: str, path: Path, columns: Vocabulary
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
    return delimiter, header_line, cells, rows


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


def _header_candidate(
    text: str, delimiter: str, columns: Vocabulary
) -> tuple[tuple[int, int], str, int]:
    """The most column names that an early line holds, with the delimiter and that line.

    Three of our own names outweigh any number of synonyms, which a title may also hold.
    """
    best = ((0, 0), delimiter, 1)
    for line, row in enumerate(text.split("\n", _MOST_ROWS_ABOVE_HEADER)[:-1] or [text], 1):
        labels = [cell.strip().strip('"').strip() for cell in row.split(delimiter)]
        ours = len(set(map(_column_name, labels)).intersection(columns.keys))
        found = ours * (ours > 2), len({each.key for each in map(columns.find, labels) if each})
        if found > best[0]:
            best = (found, delimiter, line)
    return best


def _header_problems(
    typed: list[str], header: list[str], columns: Collection[str], required: Collection[str]
) -> Iterator[str]:
    if not set(header).intersection(columns):
        yield f"no header found; the first row must name the columns, such as {','.join(required)}"
        return
    unused = [name for name in columns if name not in header]
    for index, name in enumerate(header):
        if name not in columns and nearest(name, unused):
            yield unknown("column", name, unused)
        elif name in columns and name in header[:index]:
            first = typed[header.index(name)]
            yield f"duplicate column {name!r}: both {first!r} and {typed[index]!r} give it"
    yield from (f"the column {name!r} is missing" for name in required if name not in header)

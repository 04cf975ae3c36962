"""A series of traffic matrices: a folder of demand files, or a text file of numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import dropwhile
from pathlib import Path

from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.phrases import counted, listed
from p4steer_base.text import in_code_pages, opening, read_text
from p4steer_base.units import mbps_a_unit
from topologies.catalogue import is_demand_file, read_demand_file
from topologies.imports.sketch import Demand, Sketch
from topologies.spelling import Names
from topologies.unit_flags import RateUnit
from traffic.flows.file_format import HEADER, REQUIRED
from traffic.flows.spreadsheet import Sheet

Matrix = list[Demand]
"""The demands above 0 between different switches, one for each pair."""
Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?", re.I | re.A)
_TIME = re.compile(r"\d:\d\d|^\d+([/.-])\d\d?\1\d")
# A unit of rate, unless it follows a number, as in the title "A backbone of 10 Gbps".
_UNIT = re.compile(r"(?<![^\W_])(?<!\d )[a-z]+(?:ps|/s|/sec)\b", re.I)
_NUMBERED_PAIR = re.compile(r"\D*(\d{1,9})\D+(\d{1,9})\D*")
_ABILENE_NUMBERS_A_PAIR = 5


def read_series(
    path: Path, switches: Sequence[str], unit: RateUnit, most: int | None = None
) -> list[Matrix] | None:
    """The first `most` matrices, or all. None if `path` holds something else, such as flows."""
    if path.is_dir():
        series = [_merged(read_demand_file(f, switches, unit)) for f in _files(path)[:most]]
    elif is_demand_file(path) or _looks_like_flows(path, switches):
        return None
    elif unit.mbps or _looks_like_numbers(path, switches):
        series = _NumberFile(path, switches, unit).matrices(most)
    else:
        return None
    if not any(series):
        where = f" in the first {counted(most, 'slot')}" if most and most == len(series) else ""
        raise InputError(f"{path}: has no demands above 0 between different switches{where}")
    return series


def busiest(series: Sequence[Matrix]) -> Matrix:
    """Each pair's largest demand in any matrix, the largest first."""
    largest: dict[tuple[str, str], Demand] = {}
    for demand in (demand for matrix in series for demand in matrix):
        if demand.rate_mbps >= largest.get(demand.ends, demand).rate_mbps:
            largest[demand.ends] = demand
    return sorted(largest.values(), key=lambda each: -each.rate_mbps)


def _files(folder: Path) -> list[Path]:
    """In the order of their names, where 9 comes before 10. SNDlib's names end with the time."""

    def place(file: Path) -> list[str]:
        return [each.zfill(30) for each in re.split(r"(\d+)", file.name)]

    try:
        files = sorted((f for f in folder.iterdir() if not f.name.startswith(".")), key=place)
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    if not (matrices := list(filter(is_demand_file, files))):
        raise InputError(f"{folder}: is a folder with no SNDlib or TOTEM matrices in it")
    if len(suffixes := {file.suffix for file in matrices}) > 1:
        kinds = listed(sorted(each or "no suffix" for each in suffixes))
        raise InputError(f"{folder}: has matrices of several kinds ({kinds}); keep one kind")
    # A matrix that was left out would shift every later slot.
    others, stem = sorted(set(files) - set(matrices), key=place), place(matrices[0])[0]
    if damaged := [file for file in others if place(file)[0] == stem and file.suffix in suffixes]:
        raise InputError(*(f"{file}: line 1: does not begin as the others do" for file in damaged))
    if others:
        warn(f"{folder}: ignoring {listed(f.name for f in others)}, which hold no matrix")
    return matrices


def _merged(demands: Sequence[Demand]) -> Matrix:
    total: dict[tuple[str, str], Demand] = {}
    for each in (each for each in demands if each.source != each.destination):
        if first := total.get(each.ends):
            each = Demand(*each.ends, first.rate_mbps + each.rate_mbps, first.origin)
        total[each.ends] = each
    return list(total.values())


def _looks_like_flows(path: Path, switches: Sequence[str]) -> bool:
    """Whether an early line names two of the columns that a flows file must have."""
    names = {name.casefold() for name in switches}
    for line in opening(path).splitlines():
        labels = {cell.strip(' "') for cell in re.split("[,;\t|]", line)} - names
        if len({each.key for each in map(HEADER.find, labels) if each} & {*REQUIRED}) > 1:
            return True
    return False


def _looks_like_numbers(path: Path, switches: Sequence[str]) -> bool:
    """Whether the file begins with numbers, perhaps under the names of switches or of pairs."""
    start, names = opening(path), {name.casefold() for name in switches}
    lines = (cells for _, cells in _rows(start.replace("\r", "\n"), path)[1])
    if not (rows := [list(filter(None, cells)) for cells in dropwhile(_is_title, lines)][:2]):
        return False

    def is_mostly(kind: re.Pattern[str], cells: list[str]) -> bool:
        return 2 * sum(bool(kind.fullmatch(cell)) for cell in cells) > len(cells)

    if is_mostly(_NUMBER, rows[0]) or is_mostly(_NUMBERED_PAIR, rows[0]):
        return True
    if sum(cell in names for cell in rows[0]) >= max(2, len(names) - 1):
        return any(map(_NUMBER.fullmatch, rows[-1]))
    return len(rows[0]) >= len(names) * (len(names) - 1) and is_mostly(_NUMBER, rows[-1])


def _rows(text: str, path: Path) -> tuple[str, list[Row]]:
    """The delimiter, and the lines that are neither blank nor comments."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and not line.lstrip().startswith(("#", "sep="))
    ]
    sample = lines[len(lines) // 2][1].strip() if lines else ""
    delimiter = next((each for each in ";\t," if each in sample), " ")
    if delimiter == " ":
        return delimiter, [(number, line.split()) for number, line in lines]
    rows = []
    for number, line in lines:
        try:
            [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"{path}: line {number}: not valid CSV: {error}") from None
        rows.append((number, [cell.strip() for cell in cells]))
    return delimiter, rows


class _NumberFile:
    """One matrix a line, perhaps after its time; or one square table. A header may name pairs of
    switches in the first kind, and the rows and columns in the second.
    """

    def __init__(self, path: Path, switches: Sequence[str], unit: RateUnit) -> None:
        self._path, self._switches, self._given = path, list(switches), unit
        self._spellings = Names(switches)
        self._sketch = Sketch(path.stem, str(path)).use_switches((name, name) for name in switches)
        self._delimiter, self._rows = _rows(read_text(path, self._decoded), path)
        self._mbps_a_unit = 1.0

    def matrices(self, most: int | None) -> list[Matrix]:
        top = []
        while self._rows and _is_title(self._rows[0][1]):
            top += self._rows.pop(0)[1]
        if not self._rows:
            return []
        self._mbps_a_unit = self._unit([*top, *self._rows[0][1]])
        self._rows = self._named_columns() or self._rows
        first, count = _trimmed(self._rows[0][1], 0), len(self._switches)
        if 2 * len(pairs := self._pairs_in(first)) >= len(first):
            series = self._under_header(pairs, most)
        elif 2 * len(first) > count + 1 + count**2 or len(self._rows) == 1:
            if len(self._rows) > 1 and not any(map(_NUMBER.fullmatch, first)):
                del self._rows[0]
            series = self._lines([(line, _after_time(cells)) for line, cells in self._rows[:most]])
        else:
            series = [list(self._square())]
        self._sketch.check()
        return series

    def _unit(self, labels: list[str]) -> float:
        """The Mbit/s in the unit that the title or header states, or that the user gave."""
        place = f"{self._path}: line {self._rows[0][0]}"
        words = _UNIT.findall("\n".join(each for each in labels if each not in self._switches))
        units: dict[float, str] = {mbps: e for e in words if (mbps := mbps_a_unit(e))}
        if given := self._given.use():
            units.setdefault(given, "--rate-unit")
        if len(units) > 1:
            raise InputError(f"{place}: {listed(units.values())} give the rates different units")
        if not units:
            raise InputError(f"{place}: {RateUnit.MISSING}")
        return next(iter(units))

    @cached_property
    def _order(self) -> list[str]:
        """The switches as a matrix has them that names none."""
        names = self._switches
        if len({name.rstrip("0123456789") for name in names}) > 1:
            return names
        if (numbered := sorted(names, key=lambda name: (len(name), name))) != names:
            names = numbered if all(map(str.isdecimal, names)) else names
            warn(
                f"{self._path}: names no switches, and the topology lists them out of order; the "
                f"rows and columns are taken as {listed(names, 10)}. A header can name them"
            )
        return names

    def _lines(self, rows: list[Row]) -> list[Matrix]:
        count, series = len(self._switches), []
        pairs = [(a, b) for a in self._order for b in self._order]
        step = _ABILENE_NUMBERS_A_PAIR
        if len(_trimmed(rows[0][1], 0)) == step * len(pairs):
            warn(
                f"{self._path}: has {step} numbers a pair, as Abilene's data has; taking the first"
            )
        else:
            step = 1
        for line, cells in rows:
            if len(cells := _trimmed(cells, step * len(pairs))) == step * len(pairs):
                series.append(list(self._demands(line, pairs, cells[::step])))
            else:
                size = f"{count} × {count}" + f" × {step}" * (step > 1)
                self._wrong_size(line, cells, f"a matrix has {size} = {step * len(pairs)}")
        return series

    def _pairs_in(self, header: list[str]) -> dict[int, tuple[str, str]]:
        """The pair that each column's label gives: by name, as a-b, or by place, as OD_1-2."""
        meant, names = self._spellings.meant, set(self._switches)
        labels = {
            at: _UNIT.sub("", label).strip(" _()[]")
            for at, label in enumerate(header)
            if meant(label) not in names and not (_NUMBER.fullmatch(label) or _TIME.search(label))
        }
        found = {at: each for at, e in labels.items() if (each := _NUMBERED_PAIR.fullmatch(e))}
        by_name = {}
        for at, label in labels.items():
            marks = re.finditer(r" to |_to_|[\W_]+", label)
            splits = {(meant(label[: each.start()]), meant(label[each.end() :])) for each in marks}
            splits |= {(found[at][1], found[at][2])} if at in found else set()
            if len(ours := [each for each in splits if names.issuperset(each)]) == 1:
                by_name[at] = ours[0]
        numbers = sorted({int(end) for each in found.values() for end in each.groups()})
        is_counted = numbers in (list(range(len(names))), list(range(1, len(names) + 1)))
        if not is_counted or by_name.keys() >= found.keys():
            return by_name
        switch = dict(zip(numbers, self._order, strict=True))
        return {at: (switch[int(each[1])], switch[int(each[2])]) for at, each in found.items()}

    def _under_header(self, pairs: dict[int, tuple[str, str]], most: int | None) -> list[Matrix]:
        (line, header), *body = self._rows
        header = _trimmed(header, 0)
        if len(set(pairs.values())) < len(pairs):
            self._sketch.complain(f"line {line}", "names a pair of switches twice")
        others = [label for at, label in enumerate(header) if at not in pairs and label]
        if others := [repr(each) for each in others if each != header[0] or 0 in pairs]:
            warn(f"{self._path}: line {line}: ignoring {listed(others)}, as no pair is so named")
        has_times = any(_TIME.search(cells[0]) for _, cells in body)
        self._rows = []
        for line, cells in body[:most]:
            if len(_trimmed(cells, len(header))) != len(header):
                cause = f"has {counted(len(cells), 'cell')}, but the header has {len(header)}"
                self._sketch.complain(f"line {line}", cause)
            elif has_times and not _TIME.search(cells[0]):  # A row of totals would be a slot.
                self._sketch.complain(f"line {line}", f"begins with {cells[0]!r:.40}, not a time")
            else:
                self._rows.append((line, [cells[at] for at in pairs]))
        return [list(self._demands(line, [*pairs.values()], cells)) for line, cells in self._rows]

    def _square(self) -> Iterator[Demand]:
        rows, columns, count = self._rows, self._switches, len(self._switches)
        header = _trimmed(rows[0][1], 0)[-count:]
        is_text = not any(map(_NUMBER.fullmatch, header))
        if is_text or (len(rows) > count and set(header) == set(columns)):
            columns = self._names([(rows[0][0], name) for name in header])
            rows = rows[1:]
        sources = columns
        if all(len(cells) > count and cells[0] for _, cells in rows) and any(
            cells[count] or not _NUMBER.fullmatch(cells[0]) for _, cells in rows
        ):
            if any(
                cells[0] not in self._switches and _NUMBER.fullmatch(cells[0]) for _, cells in rows
            ):
                self._wrong_size(*rows[0], self._sizes)
                return
            sources = self._names([(line, cells[0]) for line, cells in rows])
            columns = sources if rows is self._rows else columns
            rows = [(line, cells[1:]) for line, cells in rows]
        if wrong := [row for row in rows if len(_trimmed(row[1], count)) != count]:
            self._wrong_size(*wrong[0], self._sizes)
        elif len(rows) != count or len(columns) != count:
            cause = f"the table is {len(rows)} × {len(columns)}, and there are {count} switches"
            self._sketch.complain(f"line {self._rows[-1][0]}", cause)
        else:
            if sources is self._switches:
                sources = columns = self._order
            for source, (line, cells) in zip(sources, rows, strict=True):
                yield from self._demands(line, [(source, each) for each in columns], cells)

    def _named_columns(self) -> list[Row] | None:
        """If it names all rows and columns: the rows' names, then only the switches' columns."""
        (line, header), *body = self._rows
        meant, names = self._spellings.meant, set(self._switches)
        ours = [at for at, label in enumerate(header) if meant(label) in names]
        others = [at for at in range(len(header)) if at not in ours]
        if len(ours) != len(names) or any(len(cells) != len(header) for _, cells in body):
            return None
        labels = [at for at in others if {meant(cells[at]) for _, cells in body} == names]
        if len(labels) != 1:
            return None
        if ignored := [repr(header[at]) for at in others if at not in labels and header[at]]:
            warn(f"{self._path}: line {line}: ignoring {listed(ignored)}, as no switch is so named")
        return [(n, [cells[at] for at in labels + ours]) for n, cells in self._rows]

    @property
    def _sizes(self) -> str:
        count = len(self._switches)
        return f"a table's row has {count}, and a whole matrix {count**2}"

    def _wrong_size(self, line: int, cells: list[str], expected: str) -> None:
        found, network = counted(len(_trimmed(cells, 0)), "number"), len(self._switches)
        cause = f"has {found}, but with {counted(network, 'switch')} {expected}"
        self._sketch.complain(f"line {line}", cause)

    def _names(self, cells: list[tuple[int, str]]) -> list[str]:
        names: list[str] = []
        for line, typed in cells:
            if (name := self._spellings.meant(typed)) not in self._sketch.positions:
                self._sketch.complain(f"line {line}", unknown("switch", name, self._switches))
            elif name in names:
                self._sketch.complain(f"line {line}", f"names the switch {name!r} twice")
            names.append(name)
        return names

    def _demands(
        self, line: int, pairs: Sequence[tuple[str, str]], cells: list[str]
    ) -> Iterator[Demand]:
        origin, unit = f"{self._path}: line {line}", self._mbps_a_unit
        for (a, b), cell in zip(pairs, cells, strict=False):
            if cell in ("", "-", "0", "0.0"):
                continue
            place, value = f"line {line}: {a} to {b}", cell
            if "," in cell or self._delimiter == ";":
                try:
                    value = repr(self._sheet.number(cell, ""))
                except ValueError as error:
                    self._sketch.complain(place, str(error))
                    continue
            if (mbps := self._sketch.amount(place, value, unit)) and a != b:
                yield Demand(a, b, mbps, origin)

    @cached_property
    def _sheet(self) -> Sheet:
        """Every cell as one column, which shows whether a comma or a point marks decimals."""
        cells = [(line, {"": cell}) for line, cells in self._rows for cell in cells]
        return Sheet(cells, [], self._delimiter)

    def _decoded(self, data: bytes) -> str:
        """The text, read in the code page that gives most of the switches' names."""
        texts = [text for _, text in in_code_pages(data)] or [data.decode(errors="replace")]
        return max(texts, key=lambda text: sum(name in text for name in self._switches))


def _after_time(cells: list[str]) -> list[str]:
    """The row without the date and time that it may begin with."""
    return list(dropwhile(_TIME.search, cells[:2])) + cells[2:]


def _is_title(cells: list[str]) -> bool:
    return len(_trimmed(cells, 0)) == 1 and not _NUMBER.fullmatch(cells[0])


def _trimmed(cells: list[str], width: int) -> list[str]:
    """The row without the empty cells that a spreadsheet may leave after the first `width`."""
    end = len(cells)
    while end > width and not cells[end - 1]:
        end -= 1
    return cells[:end]

"""Reading and writing macroflows as CSV."""

import csv
import io
import itertools
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.units import COUNT, FREQUENCY, number_and_unit
from topologies.model import Topology
from topologies.schema import LARGEST, checked_amount, checked_name
from topologies.spelling import DESTINATION, SOURCE, Names, Vocabulary
from topologies.unit_flags import RateUnit
from traffic.flows.chain import chain_of
from traffic.flows.macroflow import (
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    Macroflow,
    Slot,
    Unstated,
    chain_ratio,
)
from traffic.flows.match import in_our_words, parse_match
from traffic.flows.slot_times import DAY_AND_MONTH, numbers_of_times
from traffic.flows.spreadsheet import Sheet, guarded, read_sheet
from traffic.transfers.arrivals import with_requests
from traffic.transfers.sizes import is_size, parse_transfer_bytes

REQUIRED = ("source", "destination", "rate_mbps")
OPTIONAL = (
    *("ratio", "frame_bytes", "compressible", "match", "replies", "max_delay_ms"),
    *("transport", "transfer_bytes", "actual_mbps"),
)
COLUMNS = ("slot", "id", *REQUIRED, "requests", "chain", "rules", *OPTIONAL)
HEADER = Vocabulary(
    dict.fromkeys(COLUMNS, "")
    | {
        "slot": "time_slot time timestamp",
        "id": "name flow flow_id flow_name",
        "source": f"{SOURCE} origin ingress source_switch src_switch source_node",
        "destination": f"{DESTINATION} egress destination_switch dst_switch destination_node",
        "rate_mbps": "bandwidth bw demand throughput bit_rate data_rate traffic",
        "actual_mbps": "actual_rate",
        "requests": "microflows",
        "chain": "functions service_chain function_chain sfc",
        "frame_bytes": "frame_size",
        "max_delay_ms": "max_latency delay_limit",
        "transport": "protocol proto",
        "transfer_bytes": "transfer_size",
    },
    requests=FREQUENCY,
)
MAX_CHAIN_LENGTH = 16
# The first is our own. A function's name may hold any of the others.
_CHAIN_SEPARATORS = (">", r"[-=]*>+|[→⇒⟶➔]", "[,;|+]", r"\s+")
_NO_CHAIN = ("-", "none")
_TRUTHS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_TRUTHS |= {"y": True, "n": False}
_CHOICES = {"replies": ("shortest", "same"), "transport": ("udp", "tcp")}
_MOST_PROBLEMS = 500
_WHOLE_RANGES = {
    "slot": (0, LARGEST),
    "requests": (1, LARGEST),
    "rules": (1, LARGEST),
    "frame_bytes": (MIN_FRAME_BYTES, MAX_FRAME_BYTES),
}


def read_flows(path: Path, topology: Topology, unit: RateUnit | None = None) -> tuple[Slot, ...]:
    """The slots in `path`, by rising number. An InputError lists what is wrong with the file.

    `unit` is that of the rates that state none.
    """
    sheet = read_sheet(path, HEADER, REQUIRED, [*topology.switch, *topology.function])
    if not sheet.problems and all(cells.keys() == {"slot"} for _, cells in sheet.rows):
        raise InputError(f"{path}: has a header but no flows")
    return slots_of(sheet, topology, f"{path}: line", path.parent, unit)


def slots_of(
    sheet: Sheet, topology: Topology, place: str, folder: Path, unit: RateUnit | None = None
) -> tuple[Slot, ...]:
    """`place` and a row's number say where a problem is. The sheet's paths start from `folder`.

    A row that has nothing but its slot stands for a slot with no flows.
    """
    unit = unit or RateUnit()
    problems = list(sheet.problems)
    slots: dict[int, list[Macroflow]] = {}
    first_line: dict[tuple[int, str], int] = {}
    slotted = any("slot" in cells for _, cells in sheet.rows)
    parser = _CellParser(sheet, topology, folder, unit)
    for line, cells in sheet.rows:
        if len(problems) > _MOST_PROBLEMS:
            problems.append((line, "the rest of the file was not checked"))
            break
        is_flow = cells.keys() != {"slot"}
        needed = ("slot",) * slotted + REQUIRED * is_flow
        causes = [f"{column}: is empty" for column in needed if column not in cells]
        values: dict[str, Any] = {}
        for column, text in cells.items():
            try:
                values[column] = parser.parse(column, text)
            except ValueError as error:
                causes.append(f"{column}: {error}")
        slot, name = values.pop("slot", 0), values.setdefault("id", "")
        if name and (first := first_line.setdefault((slot, name), line)) != line:
            earlier = f"{place.split()[-1]} {first}"
            causes.append(f"id: duplicate id {name!r} in slot {slot}, also on {earlier}")
        flows = slots.setdefault(slot, [])
        if is_flow and not causes:
            try:
                flows.append(_flow(topology, values, f"{place} {line}"))
            except ValueError as error:
                causes.append(f"ratio: {error}")
        problems += [(line, cause) for cause in causes]
    if problems:
        raise InputError(*(f"{place} {line}: {cause}" for line, cause in sorted(problems)))
    for column in ("max_delay_ms",) if unit.mbps else ("rate_mbps", "actual_mbps", "max_delay_ms"):
        texts = () if sheet.units.get(column) else sheet.cells(column)
        if not all(number_and_unit(cell)[1] for cell in texts):
            ours = HEADER.measures[column].unit
            warn(f"{sheet.place}: numbers with no unit are read as {ours}, as in a column {column}")
    return tuple(Slot(number, _named(flows)) for number, flows in sorted(slots.items()))


def format_flows(slots: Iterable[Slot], topology: Topology) -> str:
    """The file that `read_flows` reads back as `slots`."""

    def row(flow: Macroflow) -> dict[str, object]:
        return {
            "id": guarded(flow.id),
            "source": guarded(flow.source),
            "destination": guarded(flow.destination),
            "rate_mbps": repr(flow.rate_mbps).removesuffix(".0"),
            "requests": None if _follows_from_sizes(flow) else flow.requests,
            "chain": guarded(flow.chain_text),
            "rules": flow.rules,
            "ratio": None if flow.ratio == natural_ratio(topology, flow) else flow.ratio,
            "frame_bytes": flow.frame_bytes,
            "compressible": None if flow.compressible else "no",
            "match": flow.match,
            "replies": None if flow.replies == "shortest" else flow.replies,
            "max_delay_ms": None if flow.max_delay_ms is None else repr(flow.max_delay_ms),
            "actual_mbps": None if flow.actual_mbps is None else repr(flow.actual_mbps),
            "transport": flow.transport,
            "transfer_bytes": flow.transfer_bytes,
        }

    rows = [
        {"slot": slot.number} | cells for slot in slots for cells in [*map(row, slot.flows)] or [{}]
    ]
    columns = [name for name in COLUMNS if name not in OPTIONAL or any(e.get(name) for e in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


class _CellParser:
    def __init__(self, sheet: Sheet, topology: Topology, folder: Path, unit: RateUnit) -> None:
        self._sheet, self._folder, self._unit = sheet, folder, unit
        self._switches, self._functions = Names(topology.switch), Names(topology.function)
        self._slot_at = numbers_of_times(sheet.cells("slot"), sheet.place)

    def parse(self, column: str, text: str) -> object:
        """Raises ValueError, with the cause."""
        match column:
            case "id":
                return checked_name(text)
            case "source" | "destination":
                if (switch := self._switches.meant(text)) not in self._switches.ids:
                    raise ValueError(unknown("switch", text, self._switches.ids))
                return switch
            case "slot" if self._slot_at:
                if text not in self._slot_at:
                    other = next(iter(self._slot_at))
                    raise ValueError(f"must be a time like {other!r}, not {text!r:.40}")
                return self._slot_at[text]
            case "slot" if DAY_AND_MONTH.match(text):
                raise ValueError(f"{text!r:.40} has no sure day and month: write it as 2024-03-01")
            case "compressible":
                if text.casefold() not in _TRUTHS:
                    raise ValueError(f"must be yes or no, not {text!r:.40}")
                return _TRUTHS[text.casefold()]
            case "match":
                parse_match(text := in_our_words(text))
                return text
            case "replies" | "transport":
                if text.casefold() not in _CHOICES[column]:
                    raise ValueError(f"must be {' or '.join(_CHOICES[column])}, not {text!r:.40}")
                return text.casefold()
            case "transfer_bytes":
                if is_size(text):
                    text = repr(self._number(column, text)).removesuffix(".0")
                return parse_transfer_bytes(text, self._folder)
            case "chain":
                return parse_chain(text, self._functions)
            case "max_delay_ms":
                if (limit_ms := self._number(column, text)) < 0:
                    raise ValueError(f"must be 0 or more, not {text:.40}")
                return limit_ms
            case "rate_mbps" | "actual_mbps":
                is_bare = not (self._sheet.units.get(column) or number_and_unit(text)[1])
                value = self._number(column, text)
                if is_bare and (mbps := self._unit.use()):
                    value = float(f"{value * mbps:.15g}")
                return checked_amount(value)
            case "ratio":
                return checked_amount(self._number(column, text))
        value, (low, high) = self._number(column, text), _WHOLE_RANGES[column]
        if not value.is_integer() or not low <= value <= high:
            raise ValueError(f"must be a whole number from {low} to {high:,.0f}, not {text:.40}")
        return int(value)

    def _number(self, column: str, text: str) -> float:
        is_whole = column in ("requests", "rules", "frame_bytes", "transfer_bytes")
        return self._sheet.number(text, column, HEADER.measures.get(column, COUNT), is_whole)


def parse_chain(text: str, functions: Names) -> tuple[str, ...]:
    """Raises ValueError, with the cause."""
    readings = [
        tuple(functions.meant(name.strip()) for name in re.split(separator, text))
        for separator in _CHAIN_SEPARATORS
    ]
    # The first that has only known names, or else the one with the most.
    chain = next((each for each in readings if functions.ids.keys() >= set(each)), None)
    if chain is None:
        if text.casefold() in _NO_CHAIN:
            return ()
        best = max(readings, key=lambda each: sum(name in functions.ids for name in each))
        name = next(name for name in best if name not in functions.ids)
        raise ValueError(unknown("function", name, functions.ids))
    if len(chain) > MAX_CHAIN_LENGTH:
        raise ValueError(f"has {len(chain)} functions; the limit is {MAX_CHAIN_LENGTH}")
    return chain


def _flow(topology: Topology, values: dict[str, Any], origin: str) -> Macroflow:
    flow = with_requests(Macroflow(**values, origin=origin))
    if "ratio" in values:
        chain_of(topology, flow)
        return flow
    return replace(flow, ratio=checked_amount(natural_ratio(topology, flow)))


def _follows_from_sizes(flow: Macroflow) -> bool:
    return flow.transfer_bytes is not None and isinstance(flow.requests, Unstated)


def natural_ratio(topology: Topology, flow: Macroflow) -> float:
    return chain_ratio([topology.function[name] for name in flow.chain], flow.frame_bytes)


def _named(flows: list[Macroflow]) -> tuple[Macroflow, ...]:
    """Give each flow without an id the next of f0, f1, ... that the slot does not use."""
    taken = {flow.id for flow in flows}
    free = (f"f{number}" for number in itertools.count() if f"f{number}" not in taken)
    return tuple(flow if flow.id else replace(flow, id=next(free)) for flow in flows)

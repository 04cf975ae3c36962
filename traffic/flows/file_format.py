"""Reading and writing macroflows as CSV."""

import csv
import io
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from topologies.errors import InputError, unknown
from topologies.model import Topology
from topologies.schema import LARGEST, checked_amount, checked_name
from traffic.flows.chain import chain_of
from traffic.flows.macroflow import MAX_FRAME_BYTES, MIN_FRAME_BYTES, Macroflow, Slot, chain_ratio
from traffic.flows.match import parse_match
from traffic.flows.spreadsheet import Sheet, guarded, read_sheet

REQUIRED = ("source", "destination", "rate_mbps")
OPTIONAL = ("ratio", "frame_bytes", "compressible", "match", "replies")
COLUMNS = ("slot", "id", *REQUIRED, "requests", "chain", "rules", *OPTIONAL)
MAX_CHAIN_LENGTH = 16
_TRUTHS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_MOST_PROBLEMS = 500
_WHOLE_RANGES = {
    "slot": (0, LARGEST),
    "requests": (1, LARGEST),
    "rules": (1, LARGEST),
    "frame_bytes": (MIN_FRAME_BYTES, MAX_FRAME_BYTES),
}


def read_flows(path: Path, topology: Topology) -> tuple[Slot, ...]:
    """The slots in `path`, by rising number. An InputError lists what is wrong with the file."""
    sheet = read_sheet(path, COLUMNS, REQUIRED, [*topology.switch, *topology.function])
    problems = list(sheet.problems)
    slots: dict[int, list[Macroflow]] = defaultdict(list)
    first_line: dict[tuple[int, str], int] = {}
    slotted = any("slot" in cells for _, cells in sheet.rows)
    for line, cells in sheet.rows:
        if len(problems) > _MOST_PROBLEMS:
            problems.append((line, "the rest of the file was not checked"))
            break
        needed = ("slot", *REQUIRED) if slotted else REQUIRED
        causes = [f"{column}: is empty" for column in needed if column not in cells]
        values: dict[str, Any] = {}
        for column, text in cells.items():
            try:
                values[column] = _parse(sheet, column, text, topology)
            except ValueError as error:
                causes.append(f"{column}: {error}")
        slot, name = values.pop("slot", 0), values.setdefault("id", "")
        if name and (first := first_line.setdefault((slot, name), line)) != line:
            causes.append(f"id: duplicate id {name!r} in slot {slot}, also on line {first}")
        if not causes:
            try:
                slots[slot].append(_flow(topology, values, f"{path}: line {line}"))
            except ValueError as error:
                causes.append(f"ratio: {error}")
        problems += [(line, cause) for cause in causes]
    if problems:
        raise InputError(*(f"{path}: line {line}: {cause}" for line, cause in sorted(problems)))
    if not slots:
        raise InputError(f"{path}: has a header but no flows")
    return tuple(Slot(number, _named(flows)) for number, flows in sorted(slots.items()))


def format_flows(slots: Iterable[Slot], topology: Topology) -> str:
    """The file that `read_flows` reads back as `slots`."""
    rows = [
        {
            "slot": slot.number,
            "id": guarded(flow.id),
            "source": guarded(flow.source),
            "destination": guarded(flow.destination),
            "rate_mbps": repr(flow.rate_mbps).removesuffix(".0"),
            "requests": flow.requests,
            "chain": guarded(flow.chain_text),
            "rules": flow.rules,
            "ratio": None if flow.ratio == _natural_ratio(topology, flow) else flow.ratio,
            "frame_bytes": flow.frame_bytes,
            "compressible": None if flow.compressible else "no",
            "match": flow.match,
            "replies": None if flow.replies == "shortest" else flow.replies,
        }
        for slot in slots
        for flow in slot.flows
    ]
    columns = [name for name in COLUMNS if name not in OPTIONAL or any(row[name] for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _parse(sheet: Sheet, column: str, text: str, topology: Topology) -> object:
    match column:
        case "id":
            return checked_name(text)
        case "source" | "destination":
            if text not in topology.switch:
                raise ValueError(unknown("switch", text, topology.switch))
            return text
        case "compressible":
            if text.casefold() not in _TRUTHS:
                raise ValueError(f"must be yes or no, not {text!r:.40}")
            return _TRUTHS[text.casefold()]
        case "match":
            parse_match(text)
            return " ".join(text.split())
        case "replies":
            if text.casefold() not in ("shortest", "same"):
                raise ValueError(f"must be shortest or same, not {text!r}")
            return text.casefold()
        case "chain":
            return parse_chain(text, topology.function)
        case "rate_mbps" | "ratio":
            return checked_amount(sheet.number(text, column))
    value, (low, high) = sheet.number(text, column), _WHOLE_RANGES[column]
    if not value.is_integer() or not low <= value <= high:
        raise ValueError(f"must be a whole number from {low} to {high:g}, not {text:.40}")
    return int(value)


def parse_chain(text: str, known: Collection[str]) -> tuple[str, ...]:
    """Raises ValueError, with the cause."""
    chain = tuple(name.strip() for name in text.split(">"))
    if len(chain) > MAX_CHAIN_LENGTH:
        raise ValueError(f"has {len(chain)} functions; the limit is {MAX_CHAIN_LENGTH}")
    for name in chain:
        if name not in known:
            raise ValueError(unknown("function", name, known))
    return chain


def _flow(topology: Topology, values: dict[str, Any], origin: str) -> Macroflow:
    flow = Macroflow(**values, origin=origin)
    if "ratio" in values:
        chain_of(topology, flow)
        return flow
    return replace(flow, ratio=checked_amount(_natural_ratio(topology, flow)))


def _natural_ratio(topology: Topology, flow: Macroflow) -> float:
    return chain_ratio([topology.function[name] for name in flow.chain], flow.frame_bytes)


def _named(flows: list[Macroflow]) -> tuple[Macroflow, ...]:
    """Give each flow without an id the next of f0, f1, ... that the slot does not use."""
    taken = {flow.id for flow in flows}
    free = (f"f{number}" for number in itertools.count() if f"f{number}" not in taken)
    return tuple(flow if flow.id else replace(flow, id=next(free)) for flow in flows)

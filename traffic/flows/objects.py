"""Macroflows from Python's own objects. They become a sheet's cells, and pass a file's checks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from datetime import date, time
from numbers import Integral, Real
from pathlib import Path, PurePath
from typing import Any

from p4steer_base.errors import InputError
from p4steer_base.settings import Default
from topologies.model import Topology
from topologies.unit_flags import RateUnit
from traffic.flows.file_format import COLUMNS, HEADER, REQUIRED, natural_ratio, slots_of
from traffic.flows.macroflow import Macroflow, Slot, Unstated
from traffic.flows.spreadsheet import sheet_of


def flows_from(value: Any, topology: Topology, unit: RateUnit | None = None) -> tuple[Slot, ...]:
    """From a DataFrame, or a list of dicts, Macroflows or Slots. Rows count from 0."""
    if hasattr(value, "to_dict") and hasattr(value, "columns"):
        if len(set(value.columns)) < len(value.columns):
            raise InputError("flows: has two columns of the same name")
        indexed = set(map(_key, value.index.names)) & set(COLUMNS) - set(map(_key, value))
        named = value.reset_index() if indexed else value
        value = named.astype(object).where(named.notna(), None).to_dict("records")
    elif isinstance(value, Slot | Macroflow):
        value = [value]
    if isinstance(value, Mapping | bytes) or not isinstance(value, Iterable):
        raise InputError(
            f"flows must be a DataFrame, a list of dicts or Macroflows, or a path, "
            f"not {value!r:.40}"
        )
    records = list(_records(value))
    if all(each.keys() == {"slot"} for each in records):
        raise InputError("flows: there are none")
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = [
        (number, [_cell(record.get(key), _key(key), number) for key in header])
        for number, record in enumerate(records)
    ]
    sheet = sheet_of("flows", [str(key) for key in header], rows, HEADER, REQUIRED)
    return slots_of(sheet, topology, "flows: row", Path(), unit)


def with_ratios(flows: Sequence[Macroflow], topology: Topology) -> tuple[Macroflow, ...]:
    """A flow that states no ratio has that of its chain."""
    return tuple(
        replace(flow, chain=tuple(flow.chain), ratio=natural_ratio(topology, flow))
        if isinstance(flow.ratio, Default) and set(flow.chain) <= set(topology.function)
        else flow
        for flow in flows
    )


def _records(items: Iterable[object]) -> Iterator[Mapping[Any, object]]:
    for number, item in enumerate(items):
        if isinstance(item, Slot):
            yield from ({"slot": item.number, **each} for each in [*_records(item.flows)] or [{}])
        elif isinstance(item, Macroflow):
            values = {each.name: getattr(item, each.name) for each in fields(item)}
            yield {
                key: value
                for key, value in values.items()
                if key in COLUMNS and not isinstance(value, Default | Unstated)
            }
        elif isinstance(item, Mapping):
            yield item
        else:
            raise InputError(
                f"flows: row {number}: must be a dict or a Macroflow, not {item!r:.60}"
            )


def _key(label: object) -> object:
    return meaning.key if (meaning := HEADER.find(str(label))) else label


def _cell(value: Any, column: object, row: int) -> str:
    """A switch may be named as NetworkX names its node, such as (0, 1)."""
    if column in ("source", "destination") and isinstance(value, tuple):
        return str(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, str | PurePath | bool | Integral | date | time):
        return "" if value is None else str(value).strip()
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if column == "chain" and isinstance(value, list | tuple):
        return ">".join(map(str, value))
    if column in COLUMNS:
        raise InputError(f"flows: row {row}: {column}: must be text or a number, not {value!r:.60}")
    return str(value)

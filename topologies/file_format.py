"""Reading and writing a topology as JSON."""

import json
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from topologies.errors import InputError, unknown
from topologies.model import (
    Controller,
    Function,
    Host,
    Link,
    Middlebox,
    Switch,
    Topology,
    Workload,
)
from topologies.schema import ENTRY_UNDER, TopologyFile
from topologies.text import read_text


def read_topology(path: Path) -> Topology:
    """The topology in `path`. An InputError lists what is wrong with it."""
    try:
        document = json.loads(read_text(path), object_pairs_hook=_without_repeated_keys)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a topology") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return parse_topology(document, str(path))


def parse_topology(document: object, origin: str) -> Topology:
    """The topology that decoded JSON describes; `origin` names it in messages."""
    try:
        file = TopologyFile.model_validate(document)
    except ValidationError as error:
        raise InputError(*(f"{origin}: {_describe(each)}" for each in error.errors())) from None
    topology = _to_model(file)
    if problems := [f"{origin}: {problem}" for problem in _broken_references(topology)]:
        raise InputError(*problems)
    return topology


def format_topology(topology: Topology) -> str:
    """The file that `read_topology` reads back as `topology`, one entry a line."""

    def line(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    def entry(value: Any) -> dict[str, object]:
        return {key: field for key, field in asdict(value).items() if field is not None}

    functions = {
        function.id: {"kind": function.kind, "overhead_bytes": function.overhead_bytes}
        if function.overhead_bytes
        else {"kind": function.kind, "ratio": function.ratio}
        for function in topology.functions
    }
    parts = [f'"name": {line(topology.name)}', f'"functions": {line(functions)}']
    if topology.workload:
        parts.append(f'"workload": {line(entry(topology.workload))}')
    for key in ("controllers", "switches", "links", "hosts"):
        rows = ",".join(f"\n  {line(entry(value))}" for value in getattr(topology, key))
        if rows or key != "hosts":
            parts.append(f'"{key}": [{rows}\n ]')
    return "{\n " + ",\n ".join(parts) + "\n}\n"


def _without_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key.strip() for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"duplicate key {key!r} in one object")
    return dict(pairs)


def _describe(error: ErrorDetails) -> str:
    location = [part for part in error["loc"] if part != "[key]"]
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    match error["type"]:
        case "extra_forbidden":
            key = str(location.pop())
            parents = [ENTRY_UNDER[str(part)] for part in location if part in ENTRY_UNDER]
            cause = unknown("key", key, (parents[-1] if parents else TopologyFile).model_fields)
        case "missing":
            cause = f"the key {location.pop()!r} is missing"
        case "model_type" | "dict_type":
            cause = "must be a JSON object"
        case "too_short" | "too_long" | "value_error":
            pass
        case _:
            cause += f", not {error['input']!r:.40}"
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return f"{place.removeprefix('.') or 'top level'}: {cause}"


def _to_model(file: TopologyFile) -> Topology:
    return Topology(
        name=file.name,
        functions=tuple(
            Function(name, entry.kind, entry.ratio or 1.0, entry.overhead_bytes or 0)
            for name, entry in file.functions.items()
        ),
        controllers=tuple(Controller(entry.id, entry.capacity) for entry in file.controllers),
        switches=tuple(
            Switch(
                entry.id,
                entry.controller,
                entry.rules,
                Middlebox(box.capacity_mbps, tuple(box.functions))
                if (box := entry.middlebox)
                else None,
            )
            for entry in file.switches
        ),
        links=tuple(Link(entry.a, entry.b, entry.capacity_mbps) for entry in file.links),
        hosts=tuple(Host(entry.id, entry.switch) for entry in file.hosts),
        workload=Workload(**{key: ends and tuple(ends) for key, ends in file.workload})
        if file.workload
        else None,
    )


def _broken_references(topology: Topology) -> Iterator[str]:
    controllers = [controller.id for controller in topology.controllers]
    for key in ("controllers", "switches", "hosts"):
        ids = [entry.id for entry in getattr(topology, key)]
        for index, first in _repeats(ids):
            yield f"{key}[{index}].id: duplicate id {ids[index]!r}, also at {key}[{first}]"
    for index, switch in enumerate(topology.switches):
        if switch.controller not in controllers:
            cause = unknown("controller", switch.controller, controllers)
            yield f"switches[{index}].controller: {cause}"
        for function in switch.middlebox.functions if switch.middlebox else ():
            if function not in topology.function:
                cause = unknown("function", function, topology.function)
                yield f"switches[{index}].middlebox.functions: {cause}"
    ends = [(f"hosts[{index}].switch", host.switch) for index, host in enumerate(topology.hosts)]
    for index, link in enumerate(topology.links):
        ends += [(f"links[{index}].a", link.a), (f"links[{index}].b", link.b)]
        if link.a == link.b:
            yield f"links[{index}]: joins {link.a!r} to itself"
    for place, name in ends:
        if name not in topology.switch:
            yield f"{place}: {unknown('switch', name, topology.switch)}"
    for index, first in _repeats([frozenset((link.a, link.b)) for link in topology.links]):
        link = topology.links[index]
        yield (
            f"links[{index}]: duplicate link between {link.a!r} and {link.b!r}, also at "
            f"links[{first}]; a link is full duplex, so list it once"
        )


def _repeats(values: Sequence[Hashable]) -> Iterator[tuple[int, int]]:
    """The index of each repeated value, with the index where it first came."""
    first: dict[Hashable, int] = {}
    for index, value in enumerate(values):
        if first.setdefault(value, index) != index:
            yield index, first[value]

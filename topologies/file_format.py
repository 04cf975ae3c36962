"""Reading and writing a topology as JSON, and reading it as YAML."""

import json
from collections import Counter
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.text import read_text
from topologies.model import (
    TUNNEL_OVERHEAD_BYTES,
    Controller,
    Function,
    Host,
    Link,
    Middlebox,
    Switch,
    Topology,
    Workload,
    document_of,
)
from topologies.references import broken_references
from topologies.schema import (
    ENTRY_UNDER,
    MAX_LINKS,
    MAX_NAME_LENGTH,
    MAX_SWITCHES,
    FunctionEntry,
    TopologyFile,
)
from topologies.shorthand import Unreadable, spelled_out
from topologies.unit_flags import CapacityUnit
from topologies.yaml_text import parse_yaml

YAML_SUFFIXES = (".yaml", ".yml")


class NotJson(InputError):
    """Text that does not even begin as a JSON object."""


def read_topology(path: Path) -> Topology:
    """The topology in `path`. An InputError lists what is wrong with it."""
    return topology_of(read_document(path), path)


def is_yaml(path: Path) -> bool:
    return path.suffix.casefold() in YAML_SUFFIXES


def read_document(path: Path) -> object:
    """The values in a JSON or YAML file."""
    text = read_text(path)
    try:
        return (
            parse_yaml(text)
            if is_yaml(path)
            else json.loads(text, object_pairs_hook=_without_repeated_keys, parse_int=_integer)
        )
    except json.JSONDecodeError as error:
        kind = InputError if text.lstrip().startswith("{") else NotJson
        raise kind(
            f"{path}: line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a topology") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def topology_of(document: object, path: Path, unit: CapacityUnit | None = None) -> Topology:
    document, assumptions = spelled_out(document, path.stem, unit or CapacityUnit())
    for key, most in (("switches", MAX_SWITCHES), ("links", MAX_LINKS), ("hosts", MAX_LINKS)):
        if (
            isinstance(document, dict)
            and isinstance(document.get(key), list)
            and len(document[key]) > most
        ):
            raise InputError(f"{path}: {key}: has more than the limit of {most:,}")
    problems = []
    try:
        file = TopologyFile.model_validate(document, strict=not is_yaml(path))
    except ValidationError as error:
        problems = [_describe(each) for each in error.errors()]
    if problems := problems + list(broken_references(document)):
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    for sentence in assumptions:
        warn(f"{path}: {sentence}")
    return _to_model(file, path.parent)


def format_topology(topology: Topology) -> str:
    """The file that `read_topology` reads back as `topology`, one entry a line."""

    def line(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    def part(value: object) -> str:
        if not isinstance(value, list):
            return line(value)
        return "[" + ",".join(f"\n  {line(each)}" for each in value) + "\n ]"

    parts = [f'"{key}": {part(value)}' for key, value in document_of(topology).items()]
    return "{\n " + ",\n ".join(parts) + "\n}\n"


def _without_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key.strip() for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"duplicate key {key!r:.120} in one object")
    return dict(pairs)


def _integer(digits: str) -> int | float:
    """Python refuses thousands of digits. As a float, they get an error that names their key."""
    return int(digits) if len(digits) < 100 else float(digits)


def _describe(error: ErrorDetails) -> str:
    location = [part for part in error["loc"] if part != "[key]"]
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    match error["type"]:
        case "extra_forbidden":
            key = str(location.pop())
            parents = [ENTRY_UNDER[str(part)] for part in location if part in ENTRY_UNDER]
            cause = unknown("key", key, (parents[-1] if parents else TopologyFile).model_fields)
        case _ if isinstance(error["input"], Unreadable):
            cause = error["input"].cause
        case "missing":
            cause = f"the key {location.pop()!r} is missing"
        case "model_type" | "dict_type":
            cause = "must be an object with keys"
        case "too_short" | "too_long" | "value_error":
            pass
        case _:
            cause += f", not {error['input']!r:.40}"
    place = "".join(
        f"[{part}]" if isinstance(part, int) else f".{_shown(part)}" for part in location
    )
    return f"{place.removeprefix('.') or 'top level'}: {cause}"


def _shown(key: str) -> str:
    return key if key.isprintable() and len(key) <= MAX_NAME_LENGTH else f"{key!r:.40}"


def _function(name: str, entry: FunctionEntry, folder: Path) -> Function:
    return Function(
        name,
        entry.kind,
        entry.ratio or 1.0,
        TUNNEL_OVERHEAD_BYTES[entry.protocol] if entry.protocol else entry.overhead_bytes or 0,
        entry.protocol,
        entry.codec,
        entry.python,
        entry.undo,
        tuple(entry.command or ()),
        str((folder / (entry.folder or "")).resolve()) if entry.kind == "program" else None,
    )


def _to_model(file: TopologyFile, folder: Path) -> Topology:
    return Topology(
        name=file.name,
        functions=tuple(_function(name, entry, folder) for name, entry in file.functions.items()),
        controllers=tuple(Controller(**dict(entry)) for entry in file.controllers),
        switches=tuple(
            Switch(
                entry.id,
                entry.controller,
                entry.rules,
                Middlebox(box.capacity_mbps, tuple(box.functions), box.queue_bytes)
                if (box := entry.middlebox)
                else None,
                (entry.position[0], entry.position[1]) if entry.position else None,
            )
            for entry in file.switches
        ),
        links=tuple(Link(**dict(entry)) for entry in file.links),
        hosts=tuple(Host(entry.id, entry.switch, tuple(entry.addresses)) for entry in file.hosts),
        workload=Workload(**{key: ends and tuple(ends) for key, ends in file.workload})
        if file.workload
        else None,
    )

"""Reading and writing a topology as JSON, and reading it as YAML."""

import json
from collections import Counter
from pathlib import Path

from p4steer_base.errors import InputError
from p4steer_base.text import read_text
from topologies.model import (
    Topology,
    document_of,
    topology_of_fields,
)
from topologies.unit_flags import CapacityUnit
from topologies.validation import checked_document
from topologies.yaml_text import is_yaml, parse_yaml


class NotJson(InputError):
    """Text that does not even begin as a JSON object."""


def read_topology(path: Path) -> Topology:
    """The topology in `path`. An InputError lists what is wrong with it."""
    return topology_of(read_document(path), path)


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
    return topology_of_fields(checked_document(document, path, unit))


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

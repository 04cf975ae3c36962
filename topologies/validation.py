"""The checks that every topology passes, whether it comes from a file or from Python."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from p4steer_base.errors import InputError, unknown, warn
from topologies.functions.function import TUNNEL_OVERHEAD_BYTES
from topologies.references import resolve_references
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
from topologies.yaml_text import is_yaml


def checked_document(
    document: object, path: Path, unit: CapacityUnit | None = None
) -> dict[str, Any]:
    """The values of a Topology's fields. An InputError lists what is wrong, with `path`."""
    document, assumptions = spelled_out(document, path.stem, unit or CapacityUnit())
    for key, most in (("switches", MAX_SWITCHES), ("links", MAX_LINKS), ("hosts", MAX_LINKS)):
        if (
            isinstance(document, dict)
            and isinstance(document.get(key), list)
            and len(document[key]) > most
        ):
            raise InputError(f"{path}: {key}: has more than the limit of {most:,}")
    problems = list(resolve_references(document))
    try:
        file = TopologyFile.model_validate(document, strict=not is_yaml(path))
    except ValidationError as error:
        problems = [*map(_describe, error.errors()), *problems]
    if problems:
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    for sentence in assumptions:
        warn(f"{path}: {sentence}")
    functions = [_function(name, entry, path.parent) for name, entry in file.functions.items()]
    return file.model_dump(exclude={"format", "functions"}) | {"functions": functions}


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


def _function(name: str, entry: FunctionEntry, folder: Path) -> dict[str, Any]:
    values = {"id": name, **entry.model_dump(exclude_none=True)}
    if entry.protocol:
        values["overhead_bytes"] = TUNNEL_OVERHEAD_BYTES[entry.protocol]
    if entry.kind == "program":
        values["folder"] = str((folder / (entry.folder or "")).resolve())
    return values

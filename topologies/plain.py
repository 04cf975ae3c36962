"""Python's objects as the dicts, lists, numbers and texts that a file would hold."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any


def entry_of(value: Any) -> dict[str, Any]:
    """A dataclass's fields, without those that have their default."""
    return {
        field.name: entry_of(part) if is_dataclass(part) else part
        for field in fields(value)
        if (part := getattr(value, field.name)) != field.default
    }


def plain(value: Any) -> Any:
    """As JSON would give it: NumPy's numbers as Python's, and tuples and sets as lists."""
    if is_dataclass(value):
        return plain(entry_of(value))
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [plain(each) for each in value]
        return sorted(items, key=str) if isinstance(value, set | frozenset) else items
    if isinstance(value, PurePath):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value

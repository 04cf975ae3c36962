"""Declaring a setting once, as a dataclass field, for the command line and for Python."""

import types
from collections.abc import Collection, Iterator
from dataclasses import MISSING, Field, field, fields
from numbers import Integral, Real
from pathlib import Path, PurePath
from typing import Any, Literal, Union, get_args, get_origin

from p4steer_base.errors import InputError, unknown

_NOUNS = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}


def setting(default: Any = MISSING, *, text: str, flag: str = "", metavar: str = "") -> Any:
    """A field with its help `text`. Its flag is its name with dashes, unless `flag` is given."""
    return field(default=default, metadata={"text": text, "flag": flag, "metavar": metavar})


def flag_of(declared: "Field[Any]") -> str:
    return declared.metadata["flag"] or "--" + declared.name.replace("_", "-")


def given_flags(settings: Any) -> list[str]:
    """The flags of the fields that the user has set."""
    values = ((each, getattr(settings, each.name)) for each in fields(settings))
    return [flag_of(e) for e, v in values if v is not e.default and not isinstance(v, Default)]


class Default:
    """Marks a default, so that it can be told from the same value given by the user."""


class DefaultNumber(Default, float):
    pass


class DefaultCount(Default, int):
    pass


class DefaultText(Default, str):
    pass


def check_types(settings: Any, but: Collection[str] = ()) -> None:
    """Raise an InputError for a field of the wrong type. A list or NumPy number is made plain."""
    problems = []
    for declared in fields(settings):
        value = getattr(settings, declared.name)
        if declared.metadata and declared.name not in but and value is not declared.default:
            try:
                object.__setattr__(settings, declared.name, _as_type(value, declared))
            except ValueError as error:
                problems.append(str(error))
    if problems:
        raise InputError(*problems)


def _as_type(value: Any, declared: "Field[Any]") -> Any:
    is_union = get_origin(declared.type) in (Union, types.UnionType)
    kinds = get_args(declared.type) if is_union else (declared.type,)
    for kind in kinds:
        for plain in _converted(value, kind):
            return plain
    if get_origin(kinds[0]) is Literal and isinstance(value, str):
        raise ValueError(unknown(flag_of(declared), value, get_args(kinds[0])))
    noun = "a path" if kinds[0] is Path else _NOUNS.get(kinds[0], "text, or a list of texts")
    raise ValueError(f"{declared.name} must be {noun}, not {value!r:.60}")


def _converted(value: Any, kind: Any) -> Iterator[Any]:
    """The value as that kind, or nothing if it is not one."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if isinstance(value, Default) or kind is Any:
        yield value
    elif get_origin(kind) is Literal:
        yield from (each for each in get_args(kind) if isinstance(value, str) and each == value)
    elif get_origin(kind) is tuple:
        texts = [value] if isinstance(value, str) else value
        if isinstance(texts, list | tuple) and all(isinstance(each, str) for each in texts):
            yield tuple(texts)
    elif kind is bool and type(value).__name__ in ("bool", "int") and value in (0, 1):
        yield bool(value)
    elif kind is int and is_number and (isinstance(value, Integral) or float(value).is_integer()):
        yield int(value)
    elif kind is float and is_number:
        yield value if type(value) is int else float(value)
    elif kind is Path and isinstance(value, str | PurePath):
        yield Path(value)
    elif kind in (str, types.NoneType) and isinstance(value, kind):
        yield value

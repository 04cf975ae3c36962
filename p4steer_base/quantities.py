"""Numbers and their units, as people type them. What could mean two things is refused."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from p4steer_base.errors import InputError, warn
from p4steer_base.units import mbps_a_unit, ms_a_unit

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I | re.A)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""The one kind of number whose mark is in doubt."""
GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,' \u00a0\u2009\u202f\u2019])\d{3}(?:(?P=mark)\d{3})*"
    r"(?:(?!(?P=mark))(?P<point>[.,])\d+)?",
    re.A,
)
"""Thousands set apart by one mark, and perhaps decimals after another."""
_WITH_UNIT = re.compile(r"(.*[\d.])\s*((?:[^\W\d_]|[/%])[^\d]{0,30})")
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_TIME_WORDS = {"millisecond": "ms", "microsecond": "us", "nanosecond": "ns", "second": "s"}


@dataclass(frozen=True)
class Measure:
    """A kind of quantity, which our files hold in `unit`.

    `scale_of` gives how many of those another unit is, or None if it is no unit of this kind. It
    raises ValueError for one that could be bits or bytes.
    """

    unit: str
    example: str
    scale_of: Callable[[str], float | None]

    def has_unit(self, unit: str) -> bool:
        try:
            return self.scale_of(unit) is not None
        except ValueError:
            return True

    def value_of(
        self, text: str, unit: str = "", read: Callable[[str], float] | None = None
    ) -> float:
        """`unit` is that of a bare number, if not our own. Raises ValueError, with the cause."""
        digits, own = number_and_unit(text)
        scale = self.scale_of(own or unit) if own or unit else 1.0
        if scale is None or not (re.search(r"\d", digits) or NUMBER.fullmatch(digits)):
            raise ValueError(f"must be a number{self.example}, not {text!r:.40}")
        value = (read or number)(digits)
        return value if scale == 1 else float(f"{value * scale:.15g}")


def number_and_unit(text: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(text.strip()) if len(text) < 100 else None
    return (found[1], found[2]) if found else (text.strip(), "")


def number(text: str, is_grouping: Callable[[str], bool | None] = {".": False}.get) -> float:
    """`is_grouping` says whether the mark of a number such as 1,250 sets thousands apart.

    Raises ValueError if it does not know, or if the text is no finite number.
    """
    grouped = GROUPED.fullmatch(text)
    groups = is_grouping(text[-4]) if THOUSANDS.fullmatch(text) else True
    if groups is None:
        whole, rest = text[:-4], text[-3:]
        raise ValueError(f"{text!r} is ambiguous: write {whole}{rest} or {whole}.{rest}0")
    plain = text.replace(grouped["mark"], "") if grouped and groups else text
    if not NUMBER.fullmatch(plain := plain.replace(",", ".")):
        raise ValueError(f"must be a number, not {text!r:.40}")
    if not math.isfinite(value := float(plain)):
        raise ValueError(f"must be a finite number, not {text!r:.40}")
    return value


def _mbps(unit: str) -> float | None:
    if re.fullmatch("[kmgtKMGT]?i?B(ps|/s|/sec|/S)?", unit):
        prefix = unit.partition("B")[0].removesuffix("i")
        raise ValueError(f"{unit!r} could be bits or bytes: write {prefix}bit/s, or {prefix}byte/s")
    if short := re.fullmatch("([kmgt])(b|be|e)?", unit, re.I | re.A):
        return mbps_a_unit(f"{short[1]}bps")
    return mbps_a_unit(re.sub("^(kilo|mega|giga|tera)", lambda word: word[0][0], unit, flags=re.I))


def _ms(unit: str) -> float | None:
    return ms_a_unit(_TIME_WORDS.get(unit.casefold().removesuffix("s"), unit))


def _bytes(unit: str) -> float | None:
    if re.fullmatch("[KMGT]i?b", unit):
        raise ValueError(f"{unit!r} could be bits or bytes: write {unit[:-1]}B for bytes")
    found = re.fullmatch("(?:([kmgt])(i)?)?(?:b|bytes?)|([kmgt])", unit.casefold())
    if not found:
        return None
    return float((1024 if found[2] else 1000) ** _PREFIX_POWERS[found[1] or found[3] or ""])


def _per_second(unit: str) -> float | None:
    return 1.0 if re.fullmatch(r"(req(uest)?s? ?)?(/ ?|per )s(ec(ond)?)?|rps", unit, re.I) else None


RATE = Measure("Mbit/s", " or a rate such as 10 Mbit/s", _mbps)
TIME = Measure("ms", " or a time such as 10 ms", _ms)
SIZE = Measure("bytes", " or a size such as 150 kB", _bytes)
SHARE = Measure("", " or a percentage", {"%": 0.01, "percent": 0.01, "pct": 0.01}.get)
FREQUENCY = Measure("", " of requests a second", _per_second)
COUNT = Measure("", " with no unit", lambda unit: None)


class CapacityUnit:
    """The unit that the user gave for capacities that have none.

    As a context manager, it warns at its end if nothing needed it.
    """

    def __init__(self, name: str | None = None) -> None:
        self.name, self._is_used = name, False
        try:
            self._mbps = None if name is None else RATE.scale_of(name.strip())
        except ValueError as error:
            raise InputError(f"--capacity-unit: {error}") from None
        if name is not None and self._mbps is None:
            raise InputError(
                f"--capacity-unit must be a unit such as bit/s, Mbit/s or Gbps, not {name!r:.40}"
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self.name and not (error or self._is_used):
            warn("--capacity-unit changes nothing: the topology has no capacity without a unit")

    def use(self) -> float | None:
        """Its Mbit/s, if the user gave one."""
        self._is_used = True
        return self._mbps

"""Numbers and their units. What could mean two things is refused.

A `Measure` reads what a person typed for us, such as 1,5 G. `quantity` reads other tools' files,
where a label such as 10G may be only a name, so it takes just a plain number and a whole unit.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
NUMBER = re.compile(rf"[+-]?(?:{_UNSIGNED}|nan|inf|infinity)", re.I | re.A)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,250, whose mark may be a decimal point or may set thousands apart."""
GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[.,' \u00a0\u2009\u202f\u2019])\d{3}(?:(?P=mark)\d{3})*"
    r"(?:(?!(?P=mark))(?P<point>[.,])\d+)?",
    re.A,
)
"""Thousands set apart by one mark, and perhaps decimals after another."""
_WITH_UNIT = re.compile(r"(.*[\d.])\s*((?:[^\W\d_]|[/%])[^\d]{0,30})")
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
MBPS_A_PREFIX = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_SPEED_UNIT = re.compile(r"([kmgt]?)(?:(?:(bytes?)|bits?|b)(?:per|p|/)s(?:ec|econd)?|bits?)")
_MS_A_UNIT = {"s": 1e3, "sec": 1e3, "ms": 1.0, "msec": 1.0, "us": 1e-3, "usec": 1e-3, "ns": 1e-6}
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


def quantity(
    value: object, scale_of: Callable[[str], float | None], unit: str = ""
) -> float | None:
    """A value such as "10 Gbps" or "5ms", scaled, or None. `unit` is that of a bare number."""
    found = re.fullmatch(rf"({_UNSIGNED})\s*(.*)", str(value).strip(), re.I | re.A | re.S)
    scale = scale_of(found[2] or unit) if found else None
    return float(found[1]) * scale if found and scale else None


def mbps_a_unit(unit: str) -> float | None:
    """The Mbit/s in a unit such as Gbps, kbit/s or BITSPERSEC; None if it is not one."""
    found = _SPEED_UNIT.fullmatch(re.sub(r"[\s_]", "", unit.lower()))
    # A capital B among small letters means bytes to some, and bits to others.
    if not found or unit.endswith(("Bps", "B/s")):
        return None
    return MBPS_A_PREFIX[found[1]] * (8 if found[2] else 1)


def ms_a_unit(unit: str) -> float | None:
    """The milliseconds in a unit such as s or us; None if it is not one."""
    return _MS_A_UNIT.get(unit.casefold().replace("\N{GREEK SMALL LETTER MU}", "u"))


def _typed_mbps(unit: str) -> float | None:
    if re.fullmatch("[kmgtKMGT]?i?B(ps|/s|/sec|/S)?", unit):
        prefix = unit.partition("B")[0].removesuffix("i")
        raise ValueError(f"{unit!r} could be bits or bytes: write {prefix}bit/s, or {prefix}byte/s")
    if short := re.fullmatch("([kmgt])(b|be|e)?", unit, re.I | re.A):
        return mbps_a_unit(f"{short[1]}bps")
    return mbps_a_unit(re.sub("^(kilo|mega|giga|tera)", lambda word: word[0][0], unit, flags=re.I))


def _typed_ms(unit: str) -> float | None:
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


RATE = Measure("Mbit/s", " or a rate such as 10 Mbit/s", _typed_mbps)
TIME = Measure("ms", " or a time such as 10 ms", _typed_ms)
SIZE = Measure("bytes", " or a size such as 150 kB", _bytes)
SHARE = Measure("", " or a percentage", {"%": 0.01, "percent": 0.01, "pct": 0.01}.get)
FREQUENCY = Measure("", " of requests a second", _per_second)
COUNT = Measure("", " with no unit", lambda unit: None)

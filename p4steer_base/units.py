"""Speeds and delays as other people write them."""

import re
from collections.abc import Callable

from p4steer_base.errors import InputError

_MBPS_A_PREFIX = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_SPEED_UNIT = re.compile(r"([kmgt]?)(?:(?:(bytes?)|bits?|b)(?:per|p|/)s(?:ec|econd)?|bits?)")
_MS_A_UNIT = {"s": 1e3, "sec": 1e3, "ms": 1.0, "msec": 1.0, "us": 1e-3, "usec": 1e-3, "ns": 1e-6}
_QUANTITY = re.compile(r"((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.A | re.S)

_MBPS_A_LEVEL = {"oc": 51.84, "sts": 51.84, "stm": 155.52}
_CARRIERS_MBPS = {
    "t1": 1.544, "ds1": 1.544, "t3": 44.736, "ds3": 44.736, "e1": 2.048, "e3": 34.368,
    "fe": 100.0, "fastethernet": 100.0, "ge": 1e3, "gbe": 1e3, "gige": 1e3, "gigabitethernet": 1e3,
}  # fmt: skip
_LONGEST_LABEL = 200
_SPEED_IN_A_LABEL = re.compile(
    r"""(?<![a-z\d.,]) (?:(?P<times>\d+)\ ?[x*]\ ?)?
    (?: (?P<family>oc|sts|stm)[-\ ]?(?P<level>\d+)c?
      | (?P<carrier>(?:t|ds-?|e)[13]|fe|ge|gbe|gige|(?:fast|gigabit)\ ?ethernet)
      | (?P<number>\d+(?:\.\d+|,\d\d?)?) (?:\ ?-\ ?[\d.]+)? \ ?
        (?: (?P<prefix>[kmgt]) (?:b(?:its?)?(?:ps|/s|/sec|s|e)?|(?<=g)(?:e|ige)|(?<=\d[kmgt]))
          | bps | bits?/s )
    ) (?:\ ?[x*]\ ?(?P<times_after>\d+))? (?![a-z\d])""",
    re.X | re.A,
)


class RateUnit:
    """What --rate-unit says, for demands whose file states no unit. A reader sets `is_used`.

    Where it `is_required`, such a file is refused without it. Otherwise it counts in Mbit/s.
    """

    MISSING = "the rates have no unit; give one with --rate-unit, such as bit/s or Mbit/s"

    def __init__(self, text: str | None = None, is_required: bool = False) -> None:
        self.mbps = None if text is None else mbps_a_unit(text) or quantity(text, mbps_a_unit)
        self.is_required, self.is_used = is_required, False
        if text is not None and not self.mbps:
            raise InputError(
                "--rate-unit takes a unit such as bit/s, Mbit/s or byte/s, or a multiple such as "
                f"2.5kbit/s, not {text!r:.40}"
            )


def mbps_a_unit(unit: str) -> float | None:
    """The Mbit/s in a unit such as Gbps, kbit/s or BITSPERSEC; None if it is not one."""
    found = _SPEED_UNIT.fullmatch(re.sub(r"[\s_]", "", unit.lower()))
    # A capital B among small letters means bytes to some, and bits to others.
    if not found or unit.endswith(("Bps", "B/s")):
        return None
    return _MBPS_A_PREFIX[found[1]] * (8 if found[2] else 1)


def ms_a_unit(unit: str) -> float | None:
    return _MS_A_UNIT.get(unit.casefold().replace("\N{GREEK SMALL LETTER MU}", "u"))


def quantity(
    value: object, scale_of: Callable[[str], float | None], unit: str = ""
) -> float | None:
    """A value such as "10 Gbps" or "5ms", scaled. `unit` is that of a bare number."""
    found = _QUANTITY.fullmatch(str(value).strip())
    scale = scale_of(found[2] or unit) if found else None
    return float(found[1]) * scale if found and scale else None


def mbps_in_label(label: str) -> float | None:
    """The speed in a map's legend, such as "OC-192" or "4x1 Gbps + 2x STM-1".

    Of a range or a choice, it is the slowest.
    """
    parts = label[:_LONGEST_LABEL].casefold().split("+")
    slowest = (min(map(_mbps_of, _SPEED_IN_A_LABEL.finditer(part)), default=0) for part in parts)
    return sum(slowest) or None


def _mbps_of(found: re.Match[str]) -> float:
    if found["family"]:
        mbps = _MBPS_A_LEVEL[found["family"]] * int(found["level"])
    elif found["carrier"]:
        mbps = _CARRIERS_MBPS[re.sub("[- ]", "", found["carrier"])]
    else:
        mbps = float(found["number"].replace(",", ".")) * _MBPS_A_PREFIX[found["prefix"] or ""]
    return mbps * int(found["times"] or found["times_after"] or 1)

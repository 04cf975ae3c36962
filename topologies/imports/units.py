"""Speeds and delays as other people write them."""

import re

_MBPS_A_PREFIX = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_SPEED_UNIT = re.compile(r"([kmgt]?)(?:(?:(bytes?)|bits?|b)(?:per|p|/)s(?:ec|econd)?|bits?)")


def mbps_a_unit(unit: str) -> float | None:
    """The Mbit/s in a unit such as Gbps, kbit/s or BITSPERSEC; None if it is not one."""
    found = _SPEED_UNIT.fullmatch(re.sub(r"[\s_]", "", unit.lower()))
    # A capital B among small letters means bytes to some, and bits to others.
    if not found or unit.endswith(("Bps", "B/s")):
        return None
    return _MBPS_A_PREFIX[found[1]] * (8 if found[2] else 1)

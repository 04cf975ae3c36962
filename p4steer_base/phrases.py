"""Numbers and lists as a person would write them."""

import math
from collections.abc import Iterable


def figure(value: float, digits: int = 3) -> str:
    """With so many significant digits, or all before the point, and never an exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def percent(share: float) -> str:
    """To one decimal, but nothing small looks like 0."""
    if 0 < abs(share) < 1e-8:
        return "under 0.000001%"
    return f"{figure(100 * share, 2)}%" if 0 < abs(share) < 0.01 else f"{100 * share:,.1f}%"


def duration(seconds: float) -> str:
    if 0 < seconds < 1e-6:
        return "under 0.001 ms"
    return f"{figure(1e3 * seconds)} ms" if seconds < 1 else f"{figure(seconds)} s"


def milliseconds(count: float) -> str:
    return duration(count / 1e3)


def byte_size(count: float) -> str:
    power = next((power for power in (3, 2, 1) if count >= 1000**power), 0)
    return f"{figure(count / 1000**power)} {('B', 'kB', 'MB', 'GB')[power]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith(('x', 'ch')) else 's'}"


def listed(names: Iterable[str], most: int = 3) -> str:
    """Such as "a, b and c", or "a, b, c and 4 more"."""
    shown = list(names)
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the names further on as they are."""
    return text[:1].upper() + text[1:]

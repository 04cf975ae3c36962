"""Slots that are named by a time, such as 00:05 or 2024-03-01 14:00, in place of a number."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

from p4steer_base.errors import warn
from p4steer_base.units import NUMBER

_CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M%p", "%I:%M:%S%p")
_DATES = ("%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d %Y", "%B %d %Y")
_DAY_FIRST, _MONTH_FIRST = (
    tuple(f"{first}{mark}{second}{mark}{year}" for mark in "/.-" for year in ("%Y", "%y"))
    for first, second in (("%d", "%m"), ("%m", "%d"))
)
_DATE_AND_CLOCK = re.compile(r"(.*?)[\s,]*(\b\d\d?:\d\d.*)?", re.S)
DAY_AND_MONTH = re.compile(r"\d\d?([/.-])\d\d?\1(\d\d|\d{4})\b")
_NO_DATE, _LONGEST = datetime.min.date(), 60


def numbers_of_times(cells: Iterable[str], place: str) -> dict[str, int]:
    """The slot of each cell that is a time, from 0 for the earliest.

    Where the column holds several kinds of time, those of the first cell's kind. Dates such as
    01/02/2024 count only if the column shows which is the day, or their order is the same anyway.
    """
    texts = [text for text in dict.fromkeys(cells) if not NUMBER.fullmatch(text)]
    times, other = sorted(
        (
            {text: time for text in texts if (time := _time(text, _DATES + layouts))}
            for layouts in (_DAY_FIRST, _MONTH_FIRST)
        ),
        key=lambda each: -len(each),
    )
    if len(times) == len(other) and _in_order(times) != _in_order(other):
        return {}
    kinds = {text: (time.date() == _NO_DATE, not time.tzinfo) for text, time in times.items()}
    first = next(iter(kinds.values()), (False, False))
    times = {text: time for text, time in times.items() if kinds[text] == first}
    in_order = sorted(as_written := list(dict.fromkeys(times.values())))
    if first[0] and in_order != as_written:
        warn(
            f"{place}: the slots are put in order of the time of day; if they run past midnight, "
            "add dates, as in 2024-03-01 23:55"
        )
    number = {time: index for index, time in enumerate(in_order)}
    return {text: number[time] for text, time in times.items()}


def _in_order(times: dict[str, datetime]) -> list[str]:
    return sorted(times, key=lambda text: times[text].replace(tzinfo=None))


def _time(text: str, dates: tuple[str, ...]) -> datetime | None:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    if not (parts := len(text) <= _LONGEST and _DATE_AND_CLOCK.fullmatch(text)):
        return None
    day = _parsed(parts[1].replace(",", ""), dates) if parts[1] else datetime.min
    clock = _parsed("".join((parts[2] or "0:00").split()), _CLOCKS)
    return day and clock and datetime.combine(day, clock.time())


@lru_cache(maxsize=1 << 12)
def _parsed(text: str, layouts: tuple[str, ...]) -> datetime | None:
    for layout in layouts:
        with suppress(ValueError):
            return datetime.strptime(text, layout)
    return None

"""Choosing the Windows code page of a flows file, which does not say which it uses."""

import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from p4steer_base.errors import InputError, warn
from p4steer_base.text import in_code_pages

# A cell's line, column and text.
Cell = tuple[int, str, str]


def decode_sheet(
    data: bytes, path: Path, names: Collection[str], cells_of: Callable[[str], Iterable[Cell]]
) -> str:
    """The text, if no doubt about its code page can change the plan.

    `cells_of` gives the cells of a text that are read and are not ASCII. A page fits if it turns
    those into `names`. An id only labels its flow, so it may hold anything.
    """
    foreign = sorted((name for name in names if not name.isascii()), key=len, reverse=True)
    known = re.compile("|".join(map(re.escape, foreign)))

    def is_known(text: str) -> bool:
        return known.sub("", text).isascii()

    if len(whole := {text for _, text in in_code_pages(data) if is_known(text)}) == 1:
        return whole.pop()
    readings: dict[tuple[Cell, ...], tuple[str, str, list[Cell]]] = {}
    doubtful: list[Cell] = []
    for page, text in in_code_pages(data):
        cells = list(cells_of(text))
        deciding = tuple(cell for cell in cells if cell[1] != "id")
        unknown = [cell for cell in deciding if not is_known(cell[2])]
        doubtful += (unknown or deciding)[:1]
        if not unknown:
            readings.setdefault(deciding, (page, text, [cell for cell in cells if cell[1] == "id"]))
    if len(readings) != 1:
        # The page that got furthest is the likeliest, so its fault is the one to show.
        place = "line {}: {}: ".format(*max(doubtful)) if doubtful else ""
        raise InputError(
            f"{path}: {place}is not UTF-8, and the topology's names do not show which code page "
            "the file uses; save it as UTF-8"
        )
    [(page, text, ids)] = readings.values()
    if ids:
        warn(
            f"{path}: line {ids[0][0]}: is not UTF-8, so ids such as {ids[0][2]!r} are read in "
            f"the code page {page}; save the file as UTF-8 if they look wrong"
        )
    return text

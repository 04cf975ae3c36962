"""A study's answer on the terminal: its sentences first, then its tables."""

from collections.abc import Iterable, Mapping, Sequence

from p4steer.results.tables import Row
from p4steer.views.terminal import plain_console, print_rows

Tables = Mapping[str, Sequence[Row]]
"""By title, rows as a person would write them. A cell with no value is None."""


def print_answer(sentences: Iterable[str], tables: Tables) -> None:
    console = plain_console()
    for sentence in sentences:
        print(sentence)
    for title, rows in tables.items():
        if title:
            console.print(title, style="bold")
        print_rows(rows)

"""A study's answer on the terminal and as a page: its sentences first, then its tables."""

from collections.abc import Iterable, Mapping, Sequence

from p4steer.results.tables import Row, SlotResult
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


def page(
    title: str,
    sentences: list[str],
    tables: Tables,
    figures: dict[str, bytes],
    plans: Mapping[str, SlotResult],
) -> str:
    """The text of report.html. `figures` are PNG files by their titles."""
    from p4steer.views.report.page import Comparison, render  # Slow to import.

    cells = {
        caption: [list(rows[0]), *([cell or "-" for cell in row.values()] for row in rows)]
        for caption, rows in tables.items()
    }
    return render(title, plans, Comparison(cells, figures, sentences))

"""What every answer has: sentences, a table, a figure, JSON and a page."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.results.documents import FORMAT, Document, as_json
from p4steer.results.folder import REPORT, ResultsFolder
from p4steer.results.tables import Row, SlotResult, as_csv
from p4steer.studies.settings import Workers
from p4steer_base.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_ROWS_SHOWN = 20


class Answer(ABC):
    """`document` is its JSON, and `rows` its table."""

    COMMAND: ClassVar[str]
    TABLE: ClassVar[str]
    CAPTION: ClassVar[str]
    title: str
    document: Document
    rows: Sequence[Row]

    @abstractmethod
    def sentences(self) -> list[str]:
        """The answer itself comes first."""

    def short_table(self) -> list[Row]:
        """The rows that matter most, as a person would write them."""
        return [self._in_words(row) for row in self._main_rows()]

    def _main_rows(self) -> Iterable[Row]:
        return self.rows

    def _plans(self) -> dict[str, SlotResult]:
        """Those that the page shows, by name."""
        return {}

    @abstractmethod
    def _in_words(self, row: Row) -> Row: ...

    @abstractmethod
    def _draw(self, axes: "Axes") -> None: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw its figure."""
        from matplotlib import pyplot  # Slow to import.

        self._draw(ax := ax or pyplot.subplots(layout="constrained")[1])
        return ax

    def files(self) -> dict[str, str | bytes]:
        """What a folder gets, with the JSON last."""
        from p4steer.views.plots import as_png  # Slow to import.
        from p4steer.views.report.page import Comparison, render

        sentences, picture = self.sentences(), as_png(self._draw)
        table = {self.CAPTION: [self._in_words(row) for row in self.rows]}
        shown = Comparison(table, {sentences[0]: picture}, sentences)
        return {
            f"{self.TABLE}.csv": as_csv(self.rows),
            f"{self.TABLE}.png": picture,
            REPORT: render(self.title, self._plans(), shown),
            f"{self.COMMAND}.json": as_json({"files": [REPORT]} | self.document),
        }

    @classmethod
    def folder(cls, out: Path | None, scenario: Scenario, *others: str) -> ResultsFolder | None:
        """Where it will be saved. It is checked now, before the work starts."""
        names = (f"{cls.TABLE}.csv", f"{cls.TABLE}.png", *others)
        return (
            ResultsFolder(out, scenario, f"{cls.COMMAND}.json", names, newer=[REPORT])
            if out
            else None
        )

    def __repr__(self) -> str:
        return "\n".join(self.sentences())

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(escape, self.sentences()))
        table = self._frame().to_html(max_rows=_ROWS_SHOWN, index=False, na_rep="")
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'

    def _frame(self) -> "DataFrame":
        import pandas as pd  # Slow to import, and no command needs it.

        return pd.DataFrame(self.rows)


def head_of(scenario: Scenario, what_if: WhatIf) -> Document:
    """The keys that say what was asked."""
    return {
        "format": FORMAT,
        "algorithm": scenario.algorithm,
        "options": asdict(scenario.options),
        "load": what_if.load,
        "already_failed": list(what_if.failures),
        "slots": len(scenario.slots),
        "flows": len(scenario.flows),
    }


def for_workers(scenario: Scenario, workers: Workers) -> Scenario:
    """A copy that can be sent to them. Each loads a user's algorithm from its file by itself."""
    if workers == Workers(jobs=1):
        return scenario
    if scenario.function:
        raise InputError(
            "workers cannot be sent a function; name it as FILE.py:FUNCTION, or leave out jobs "
            "and scheduler"
        )
    return replace(scenario)

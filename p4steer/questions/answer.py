"""What every answer has: sentences, a table, JSON and a figure."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from p4steer.evaluation.settings import Workers
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.results.documents import FORMAT, Document, as_json
from p4steer.results.folder import ResultsFolder
from p4steer.results.tables import Row, as_csv
from p4steer_base.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_ROWS_SHOWN = 20


class Answer(ABC):
    """`document` is its JSON, and `rows` its table."""

    COMMAND: ClassVar[str]
    TABLE: ClassVar[str]
    document: Document
    rows: Sequence[Row]

    @abstractmethod
    def sentences(self) -> list[str]:
        """The answer itself comes first."""

    @abstractmethod
    def short_table(self) -> list[Row]:
        """The rows that matter most, as a person would write them."""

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

        return {
            f"{self.TABLE}.csv": as_csv(self.rows),
            f"{self.TABLE}.png": as_png(self._draw),
            f"{self.COMMAND}.json": as_json(self.document),
        }

    @classmethod
    def folder(cls, out: Path | None, scenario: Scenario, *others: str) -> ResultsFolder | None:
        """Where it will be saved. It is checked now, before the work starts."""
        names = (f"{cls.TABLE}.csv", f"{cls.TABLE}.png", *others)
        return ResultsFolder(out, scenario, f"{cls.COMMAND}.json", names) if out else None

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

"""A traced packet as a DataFrame that prints as its story."""

from collections.abc import Sequence
from typing import ClassVar, Self

from pandas import DataFrame

from p4steer.results.documents import Row
from p4steer.views.program_findings import told

_COLUMNS = ["time_s", "switch", "table", "key", "hit", "action"]


class Trace(DataFrame):  # type: ignore[misc]
    """A row for each table applied. What is selected or computed from it is a plain DataFrame."""

    _metadata: ClassVar = ["story"]
    story: str

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Self:
        trace = cls([each for each in rows if "table" in each], columns=_COLUMNS)
        trace.story = "\n".join(told(rows))
        return trace

    def __repr__(self) -> str:
        return self.story

    def _repr_html_(self) -> None:
        """So a notebook shows the story too."""

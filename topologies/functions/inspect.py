"""A function that only counts packets."""

from typing import TYPE_CHECKING

from topologies.functions.kind import Kind

if TYPE_CHECKING:
    from topologies.schema import FunctionEntry


class Inspect(Kind):
    def check(self, entry: "FunctionEntry") -> None:
        if entry.ratio not in (None, 1):
            raise ValueError("an inspect function has the ratio 1")

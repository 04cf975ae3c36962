"""A table entry in the P4 program's own names."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Literal

# An exact value, a (value, mask) pair, or a (value, prefix length) pair.
Value = int | tuple[int, int]
Change = Literal["insert", "modify", "delete"]


@dataclass(frozen=True)
class Rule:
    """A ternary field that `match` leaves out is a wildcard."""

    switch: str
    table: str
    match: dict[str, Value]
    action: str = ""
    parameters: dict[str, int] = field(default_factory=dict)
    priority: int = 0
    idle_timeout_s: float = 0.0

    @property
    def key(self) -> tuple[object, ...]:
        """What makes it the same entry, whatever its action."""
        return self.switch, self.table, self.priority, *sorted(self.match.items())

    def __str__(self) -> str:
        match = " ".join(f"{name}={_show(name, value)}" for name, value in self.match.items())
        parameters = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.table} {match} -> {self.action}({parameters})"


@dataclass(frozen=True)
class Reading:
    """An entry as a switch reported it, with its direct counter."""

    rule: Rule
    packets: int
    bytes: int

    def since(self, earlier: "Reading | None") -> "Reading":
        """What was counted after an earlier reading of the same entry."""
        if earlier is None:
            return self
        return Reading(self.rule, self.packets - earlier.packets, self.bytes - earlier.bytes)


def _show(name: str, value: Value) -> str:
    if isinstance(value, int):
        return str(value)
    if name != "destination":
        return f"{value[0]}&{value[1]:#x}"
    is_prefix = value[1] <= 32
    return f"{IPv4Address(value[0])}{f'/{value[1]}' if is_prefix else f'&{IPv4Address(value[1])}'}"

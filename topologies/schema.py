"""The shape of a topology file, and the checks that need only one entry of it."""

import unicodedata
from typing import Annotated, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from topologies.model import QUEUE_BYTES, FunctionKind

MAX_NAME_LENGTH = 100
MAX_SWITCHES, MAX_LINKS = 6000, 200_000
# Sums and products of numbers in this range stay finite and keep their precision.
SMALLEST, LARGEST = 1e-9, 1e12
LONGEST_DELAY_MS = 10_000


def checked_name(text: str) -> str:
    """`text` as an id: trimmed, and free of what would break a line of output."""
    name = unicodedata.normalize("NFC", text.strip())
    if not name:
        raise ValueError("must not be empty")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"must have at most {MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError(f"{name!r} holds a control character")
    return name


def checked_amount(value: float) -> float:
    """`value` as a rate, capacity or ratio."""
    if value <= 0:
        raise ValueError(f"must be greater than 0, not {value:g}")
    if not SMALLEST <= value <= LARGEST:
        raise ValueError(f"must be between {SMALLEST:g} and {LARGEST:g}, not {value:g}")
    return value


def within_limits(value: float) -> float:
    """A computed rate or capacity, brought into the range that our files can hold."""
    return min(max(value, SMALLEST), LARGEST)


def _function_name(name: str) -> str:
    if ">" in name:
        raise ValueError("must not hold '>', which separates the functions of a chain")
    return name


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Number = TypeVar("_Number", int, float)


def _ascending(ends: list[_Number]) -> list[_Number]:
    if ends[0] > ends[1]:
        raise ValueError("must be [lowest, highest]")
    return ends


Name = Annotated[str, AfterValidator(checked_name)]
Amount = Annotated[float, AfterValidator(checked_amount)]
Count = Annotated[int, Field(ge=0, le=int(LARGEST)), BeforeValidator(_whole)]
Positive = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_whole)]
Delay = Annotated[float, Field(ge=0, le=LONGEST_DELAY_MS)]
Range = Annotated[list[_Number], Field(min_length=2, max_length=2), AfterValidator(_ascending)]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class FunctionEntry(Entry):
    kind: FunctionKind
    ratio: Amount | None = None
    overhead_bytes: Positive | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind != "encapsulate" and self.overhead_bytes is not None:
            raise ValueError("only an encapsulate function has overhead_bytes")
        if self.kind == "compress" and (self.ratio is None or self.ratio > 1):
            raise ValueError("a compress function needs a ratio of at most 1")
        if self.kind == "inspect" and self.ratio not in (None, 1):
            raise ValueError("an inspect function has the ratio 1")
        if self.kind == "encapsulate":
            if (self.ratio is None) == (self.overhead_bytes is None):
                raise ValueError("an encapsulate function needs either ratio or overhead_bytes")
            if self.ratio is not None and self.ratio < 1:
                raise ValueError("an encapsulate function needs a ratio of at least 1")
        return self


class ControllerEntry(Entry):
    id: Name
    capacity: Amount
    delay_ms: Delay = 0.0


class MiddleboxEntry(Entry):
    capacity_mbps: Amount
    functions: list[Name]
    queue_bytes: Count = QUEUE_BYTES


class SwitchEntry(Entry):
    id: Name
    controller: Name
    rules: Count
    middlebox: MiddleboxEntry | None = None
    position: list[Annotated[float, Field(ge=-LARGEST, le=LARGEST)]] | None = Field(
        None, min_length=2, max_length=2
    )


class LinkEntry(Entry):
    a: Name
    b: Name
    capacity_mbps: Amount
    delay_ms: Delay = 0.0
    queue_bytes: Count = QUEUE_BYTES


class HostEntry(Entry):
    id: Name
    switch: Name


class WorkloadEntry(Entry):
    flows: Range[Positive]
    requests: Range[Positive]
    rules: Range[Positive]
    rate_mbps: Range[Amount] | None = None


class TopologyFile(Entry):
    format: int = Field(1, ge=1, le=1)
    name: Name
    functions: dict[Annotated[Name, AfterValidator(_function_name)], FunctionEntry] = {}
    controllers: list[ControllerEntry] = Field(min_length=1)
    switches: list[SwitchEntry] = Field(min_length=1)
    links: list[LinkEntry]
    hosts: list[HostEntry] = []
    workload: WorkloadEntry | None = None


# The entry that each key of the file holds, for suggesting the key that was meant.
ENTRY_UNDER: dict[str, type[Entry]] = {
    "functions": FunctionEntry,
    "controllers": ControllerEntry,
    "switches": SwitchEntry,
    "middlebox": MiddleboxEntry,
    "links": LinkEntry,
    "hosts": HostEntry,
    "workload": WorkloadEntry,
}

"""The shape of a topology file, and the checks that need only one entry of it."""

import ipaddress
import unicodedata
from typing import Annotated, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from topologies.functions import KINDS
from topologies.functions.function import Codec, FunctionKind, TunnelProtocol
from topologies.sizes import QUEUE_BYTES

MAX_NAME_LENGTH = 100
MAX_SWITCHES, MAX_LINKS = 6000, 200_000
# Sums and products of numbers in this range stay finite and keep their precision.
SMALLEST, LARGEST = 1e-9, 1e12
LONGEST_DELAY_MS = 10_000
SHORTEST_IDLE_S, LONGEST_IDLE_S = 0.01, 1_000_000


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
        raise ValueError(f"must be greater than 0, not {value:.12g}")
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


def _kind(value: object) -> object:
    if not (isinstance(value, str) and value in KINDS):
        *others, last = map(repr, KINDS)
        raise ValueError(f"must be {', '.join(others)} or {last}, not {value!r:.40}")
    return value


def _word(text: str) -> str:
    if any(character == "\0" or unicodedata.category(character) == "Cs" for character in text):
        raise ValueError(f"{text!r} cannot be part of a path or a command")
    return text


def _python_function(text: str) -> str:
    file, _, name = text.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"write FILE.py:FUNCTION, not {text!r}")
    return text


def _address(text: str) -> str:
    try:
        interface = ipaddress.ip_interface(text.strip())
    except ValueError:
        raise ValueError(f"{text!r} is not an address such as 192.0.2.10/24") from None
    if "%" in text or any(
        getattr(interface.ip, f"is_{kind}") for kind in ("multicast", "loopback", "unspecified")
    ):
        raise ValueError(f"{text} cannot be a host's own address")
    return str(interface)


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Number = TypeVar("_Number", int, float)


def _ascending(ends: list[_Number]) -> list[_Number]:
    if ends[0] > ends[1]:
        raise ValueError("must be [lowest, highest]")
    return ends


Name = Annotated[str, AfterValidator(checked_name)]
Word = Annotated[str, AfterValidator(_word)]
PythonFunction = Annotated[Word, AfterValidator(_python_function)]
Amount = Annotated[float, AfterValidator(checked_amount)]
Count = Annotated[int, Field(ge=0, le=int(LARGEST)), BeforeValidator(_whole)]
Positive = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_whole)]
Delay = Annotated[float, Field(ge=0, le=LONGEST_DELAY_MS)]
Range = Annotated[list[_Number], Field(min_length=2, max_length=2), AfterValidator(_ascending)]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class FunctionEntry(Entry):
    kind: Annotated[FunctionKind, BeforeValidator(_kind)]
    ratio: Amount | None = None
    overhead_bytes: Positive | None = None
    protocol: TunnelProtocol | None = None
    codec: Codec | None = None
    python: PythonFunction | None = None
    undo: PythonFunction | None = None
    command: list[Word] | None = Field(None, min_length=1)
    folder: Word | None = None
    stateful: bool | None = None
    idle_timeout_s: float | None = Field(None, ge=SHORTEST_IDLE_S, le=LONGEST_IDLE_S)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for name, kind in KINDS.items():
            for key in kind.keys:
                if key not in KINDS[self.kind].keys and getattr(self, key) is not None:
                    article = "an" if name[0] in "aeiou" else "a"
                    raise ValueError(f"only {article} {name} function has {key}")
        KINDS[self.kind].check(self)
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
    loss: float = Field(0.0, ge=0, le=1)


class HostEntry(Entry):
    id: Name
    switch: Name
    addresses: list[Annotated[str, AfterValidator(_address)]] = Field([], max_length=64)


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

    @field_validator("hosts")
    @classmethod
    def _have_their_own_addresses(cls, hosts: list[HostEntry]) -> list[HostEntry]:
        owners: dict[str, str] = {}
        for host in hosts:
            for address in (each.partition("/")[0] for each in host.addresses):
                if address in owners:
                    raise ValueError(f"{address} belongs to both {owners[address]} and {host.id}")
                owners[address] = host.id
        return hosts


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

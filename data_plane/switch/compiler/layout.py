"""The headers and fields of a BMv2 JSON program, as variables of the generated Python."""

from dataclasses import dataclass
from typing import Any, NoReturn

Json = dict[str, Any]
Lines = list[str]


class Unsupported(Exception):
    """The program uses a construct that the embedded switch lacks."""


def refuse(construct: str) -> NoReturn:
    raise Unsupported(f"the embedded switch does not support {construct}")


def indented(lines: Lines) -> Lines:
    return [f" {line}" for line in lines or ["pass"]]


def cleared(variables: list[str]) -> str:
    return " = ".join([*variables, "_", "0"])


@dataclass(frozen=True)
class Field:
    """A field's variable and width. `shift` is Python for the bits after it in its header.

    A variable-length field has 0 `bits`, and a second variable that holds its `length` in bits.
    """

    variable: str
    bits: int
    shift: str = "0"
    is_signed: bool = False
    length: str = ""

    @property
    def mask(self) -> str:
        return f"((1 << {self.length}) - 1)" if self.length else str((1 << self.bits) - 1)

    @property
    def unsigned(self) -> str:
        """Python for the field's bits."""
        return f"({self.variable} & {self.mask})" if self.is_signed else self.variable

    def set_to(self, value: str) -> str:
        if self.is_signed:
            half = 1 << self.bits - 1
            return f"{self.variable} = (({value}) + {half} & {self.mask}) - {half}"
        return f"{self.variable} = {value} & {self.mask}"


@dataclass(frozen=True)
class Header:
    valid: str
    fields: dict[str, Field]
    is_metadata: bool
    most_bytes: int

    @property
    def length(self) -> str:
        """The variable for the bits of its variable-length field, if it has one."""
        return next((field.length for field in self.fields.values() if field.length), "")

    @property
    def bytes(self) -> str:
        fixed = sum(field.bits for field in self.fields.values())
        return f"({fixed} + {self.length} >> 3)" if self.length else str(fixed // 8)

    @property
    def contents(self) -> list[str]:
        """Every variable but the one for its validity."""
        return [*(field.variable for field in self.fields.values()), *filter(None, [self.length])]


@dataclass(frozen=True)
class Stack:
    """`next` is the variable for the index that the parser extracts into."""

    next: str
    headers: tuple[Header, ...]


class Layout:
    """Variables are numbered, so no name from the program ever reaches the generated source."""

    def __init__(self, program: Json) -> None:
        types = {each["name"]: each for each in program["header_types"]}
        by_id = {
            h["id"]: _header(n, h, types[h["header_type"]])
            for n, h in enumerate(program["headers"])
        }
        self.headers = {header["name"]: by_id[header["id"]] for header in program["headers"]}
        self.stacks = {
            stack["name"]: Stack(f"s{number}", tuple(by_id[each] for each in stack["header_ids"]))
            for number, stack in enumerate(program["header_stacks"])
        }
        self.metadata = [
            v for header in by_id.values() if header.is_metadata for v in header.contents
        ]
        self.parsed = [
            *(v for h in by_id.values() if not h.is_metadata for v in (h.valid, h.length) if v),
            *(stack.next for stack in self.stacks.values()),
        ]
        """The variables that must be 0 before the parser runs."""

    def field(self, reference: list[str]) -> Field:
        header, name = self.headers[reference[0]], reference[1]
        return Field(header.valid, 1) if name == "$valid$" else header.fields[name]

    def standard(self, name: str) -> str:
        """The variable of a field of standard_metadata."""
        return self.field(["standard_metadata", name]).variable


def _header(number: int, header: Json, kind: Json) -> Header:
    fields: dict[str, Field] = {}
    shift, stretch = 0, ""
    for name, bits, *flags in reversed(kind["fields"]):
        variable = f"f{number}_{len(fields)}"
        if bits == "*":
            fields[name], stretch = (
                Field(variable, 0, str(shift), length=f"n{number}"),
                f" + n{number}",
            )
        else:
            fields[name] = Field(variable, int(bits), f"({shift}{stretch})", any(flags))
            shift += bits
    return Header(
        f"v{number}",
        dict(reversed(fields.items())),
        header["metadata"],
        int(kind.get("max_length", 0)),
    )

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


@dataclass(frozen=True)
class Field:
    """A field's variable and width; `shift` is the number of bits after it in its header."""

    variable: str
    bits: int
    shift: int = 0

    @property
    def mask(self) -> int:
        return (1 << self.bits) - 1


@dataclass(frozen=True)
class Header:
    valid: str
    fields: dict[str, Field]
    is_metadata: bool

    @property
    def bytes(self) -> int:
        return sum(field.bits for field in self.fields.values()) // 8


class Layout:
    """Variables are numbered, so no name from the program ever reaches the generated source."""

    def __init__(self, program: Json) -> None:
        types = {each["name"]: each["fields"] for each in program["header_types"]}
        self.headers: dict[str, Header] = {}
        for number, header in enumerate(program["headers"]):
            fields: dict[str, Field] = {}
            shift = 0
            for name, bits, *flags in reversed(types[header["header_type"]]):
                if bits == "*":
                    refuse(f"the variable-length field {header['name']}.{name}")
                if any(flags):
                    refuse(f"the signed field {header['name']}.{name}")
                fields[name] = Field(f"f{number}_{len(fields)}", int(bits), shift)
                shift += bits
            self.headers[header["name"]] = Header(f"v{number}", fields, header["metadata"])

    def field(self, reference: list[str]) -> Field:
        header, name = self.headers[reference[0]], reference[1]
        return Field(header.valid, 1) if name == "$valid$" else header.fields[name]

    def standard(self, name: str) -> str:
        """The variable of a field of standard_metadata."""
        return self.field(["standard_metadata", name]).variable

"""Why a program is refused, in words for whoever wrote it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

# What reading a JSON document of another shape raises, here or in llvmlite.
_MALFORMED = (
    *(ValueError, LookupError, TypeError, AttributeError),
    *(ArithmeticError, AssertionError, RuntimeError),
)
_LONGEST_MESSAGE = 400


class Unsupported(Exception):
    """The program is malformed, or uses a construct that the embedded switch lacks."""

    def __init__(self, message: str) -> None:
        """The message quotes the program, and has to fit in one line of a gRPC status."""
        plain = (each if each.isprintable() else ascii(each)[1:-1] for each in message)
        super().__init__("".join(plain)[:_LONGEST_MESSAGE])


def refuse(construct: str) -> NoReturn:
    raise Unsupported(f"the embedded switch does not support {construct}")


@contextmanager
def within(kind: str, declaration: dict[str, Any]) -> Iterator[None]:
    """Have an error say which action, table or other part of the program it comes from."""
    try:
        yield
    except _MALFORMED as error:
        if isinstance(declaration, dict) and "name" in declaration:
            error.add_note(f"in {kind} {declaration['name']!s:.80}, ")
        raise


@contextmanager
def refusing_as(verdict: str) -> Iterator[None]:
    """Raise Unsupported for whatever a malformed program makes the block raise."""
    try:
        yield
    except _MALFORMED as error:
        [place, *_] = getattr(error, "__notes__", [""])
        raise Unsupported(f"{verdict}: {place}{_cause(error)}") from None
    except (MemoryError, OSError):
        raise Unsupported(
            "there is not enough memory for the program's tables and arrays"
        ) from None


def _cause(error: Exception) -> str:
    match error:
        case KeyError():
            return f"{error.args[0]!r:.80} is missing, or names nothing"
        case TypeError() | AttributeError():
            return "a value has the wrong type"
        case IndexError():
            return "a list is too short"
        case RecursionError():
            return "it is nested too deeply"
        case ValueError() if "zip()" in str(error) or "to unpack" in str(error):
            return "a list has the wrong length"
        case AssertionError() | RuntimeError():
            return "a name is used twice, or a width is impossible"
    return str(error)

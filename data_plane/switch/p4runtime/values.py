"""P4Runtime's byte strings and errors."""

from typing import Any

from grpc import StatusCode


class Refusal(Exception):
    """A request, or one update of it, that fails with a gRPC status."""

    def __init__(self, code: Any, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)


def decode(value: bytes, bits: int) -> int:
    number = int.from_bytes(value)
    if not value or number >> bits:
        raise invalid(f"the byte string {value.hex()!r} is not a value of {bits} bits")
    return number


def encode(number: int) -> bytes:
    """The shortest byte string, which is the form that reads return."""
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)

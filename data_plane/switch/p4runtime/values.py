"""P4Runtime's byte strings and errors."""

from collections.abc import Sequence

from finsy.proto import p4r
from grpclib.const import Status


class Refusal(Exception):
    """A request, or one update of it, that fails with a gRPC status.

    A failed batch of writes has `details`: one error for each update, also for those that worked.
    """

    def __init__(self, code: Status, message: str, details: Sequence[p4r.Error] = ()) -> None:
        super().__init__(message)
        self.code, self.details = code, details


def invalid(message: str) -> Refusal:
    return Refusal(Status.INVALID_ARGUMENT, message)


def check_presence(change: int, what: str, exists: bool) -> None:
    """An insert needs a new thing, and any other change one that exists."""
    if exists and change == p4r.Update.INSERT:
        raise Refusal(Status.ALREADY_EXISTS, f"{what} exists")
    if not exists and change != p4r.Update.INSERT:
        raise Refusal(Status.NOT_FOUND, f"{what} does not exist")


def decode(value: bytes, bits: int) -> int:
    number = int.from_bytes(value)
    if not value or number >> bits:
        raise invalid(f"the byte string {value.hex()!r} is not a value of {bits} bits")
    return number


def encode(number: int) -> bytes:
    """The shortest byte string, which is the form that reads return."""
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)

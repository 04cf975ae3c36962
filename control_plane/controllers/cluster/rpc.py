"""Typed calls between controllers: gRPC over Unix sockets, with dataclasses as JSON."""

import asyncio
import socket
import struct
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar, get_args

from grpclib import const
from grpclib.client import Channel, UnaryUnaryMethod
from grpclib.encoding.base import CodecBase
from grpclib.exceptions import GRPCError, StreamTerminatedError
from grpclib.server import Server, Stream
from h2.exceptions import ProtocolError
from pydantic import TypeAdapter

from control_plane.errors import ControlError, Unavailable

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_LONGEST_MESSAGE = 2000  # An error's cause travels in a header.
_RECONNECT_S = 0.01
_CREDENTIALS = struct.Struct("3i")

adapter_of: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
"""Turns a type into JSON and back. It is slow to build, so that waits for the first use."""


class Method(Generic[Argument, Result]):
    """A remote method, which is all that its caller and its server share.

    It is declared with its types, as in `Method[Planning, Planned]("Plan")`.
    """

    __orig_class__: Any  # Python keeps those types here.

    def __init__(self, name: str) -> None:
        self.path = f"/p4steer.Controller/{name}"

    @property
    def types(self) -> tuple[Any, Any]:
        """The types of its argument and its result."""
        return get_args(self.__orig_class__)

    def served_by(self, function: Callable[[Argument], Awaitable[Result]]) -> "Handler":
        return self, function


Handler = tuple[Method[Any, Any], Callable[[Any], Awaitable[Any]]]


class Caller(Protocol):
    """A connection on which to call another controller."""

    async def call(self, method: Method[Argument, Result], argument: Argument) -> Result:
        """Raises Unavailable if it is not there, and ControlError if the call fails there."""

    async def listening(self) -> None:
        """Wait until it has started."""

    def is_busy(self) -> bool:
        """Whether it is computing or waiting for a processor, which would explain its silence."""

    async def close(self) -> None: ...


class _Json(CodecBase):
    __content_subtype__ = "json"

    def encode(self, message: Any, kind: Any) -> bytes:
        return adapter_of(kind).dump_json(message[0])

    def decode(self, data: bytes, kind: Any) -> Any:
        # In a tuple, because grpclib takes None for the end of a stream.
        return (adapter_of(kind).validate_json(data),)


class Peer:
    """Another process on this machine. A call after it has been restarted reaches the new one."""

    def __init__(self, name: str, address: str) -> None:
        self._name, self._path = name, address.removeprefix("unix:")
        self._channel = Channel(path=self._path, codec=_Json())
        self._pid: int | None = None

    async def call(self, method: Method[Argument, Result], argument: Argument) -> Result:
        remote = UnaryUnaryMethod(self._channel, method.path, *method.types)
        try:
            await self._connect()
            result: Result = (await remote((argument,)))[0]
        except (OSError, StreamTerminatedError, ProtocolError) as error:
            raise Unavailable(f"{self._name} did not answer: {error}") from None
        except GRPCError as error:
            kind = ControlError if error.status is const.Status.ABORTED else Unavailable
            raise kind(error.message or f"{self._name} did not answer") from None
        return result

    async def listening(self) -> None:
        while True:
            with suppress(OSError):
                return await self._connect()
            await asyncio.sleep(_RECONNECT_S)

    def is_busy(self) -> bool:
        with suppress(OSError):
            threads = Path(f"/proc/{self._pid}/task").glob("*/stat")
            return any(each.read_text().rpartition(") ")[2][:1] in "RD" for each in threads)
        return False

    async def close(self) -> None:
        self._channel.close()

    async def _connect(self) -> None:
        transport = (await self._channel.__connect__()).connection._transport
        peer = transport.get_extra_info("socket").getsockopt(
            socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size
        )
        self._pid = _CREDENTIALS.unpack(peer)[0]


def for_caller(error: Exception) -> ControlError:
    """What a caller is told of an error, which it has no other way to see."""
    if isinstance(error, ControlError):
        kind = Unavailable if isinstance(error, Unavailable) else ControlError
        return kind(str(error)[:_LONGEST_MESSAGE])
    return ControlError("".join(traceback.format_exception(error))[-_LONGEST_MESSAGE:])


class _Service:
    def __init__(self, handlers: tuple[Handler, ...]) -> None:
        self._handlers = handlers

    def __mapping__(self) -> dict[str, const.Handler]:
        unary = const.Cardinality.UNARY_UNARY
        return {
            method.path: const.Handler(partial(_answer, function), unary, *method.types)
            for method, function in self._handlers
        }


async def _answer(function: Callable[[Any], Awaitable[Any]], stream: Stream[Any, Any]) -> None:
    if (request := await stream.recv_message()) is None:
        return
    try:
        result = await function(request[0])
    except Exception as error:  # noqa: BLE001 - the caller reports it
        told = for_caller(error)
        status = const.Status.UNAVAILABLE if isinstance(told, Unavailable) else const.Status.ABORTED
        raise GRPCError(status, str(told)) from None
    await stream.send_message((result,))


@asynccontextmanager
async def serving(address: str, *handlers: Handler) -> AsyncIterator[None]:
    server = Server([_Service(handlers)], codec=_Json())
    await server.start(path=address.removeprefix("unix:"))
    try:
        yield
    finally:
        server.close()

"""Typed calls between controllers: gRPC, with dataclasses as JSON."""

import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import grpc
from pydantic import TypeAdapter

from control_plane.errors import ControlError

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_SERVICE = "p4steer.Controller"
_LONGEST_MESSAGE = 2000  # gRPC drops a status that overflows its 8 KB of metadata.
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.enable_http_proxy", 0),
    # A controller is called while it may still be starting.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 100),
]


class Method(Generic[Argument, Result]):
    """A remote method, which is all that its caller and its server share."""

    def __init__(self, name: str, argument: Any, result: Any) -> None:
        self.name, self._types = name, (argument, result)

    @cached_property
    def argument(self) -> TypeAdapter[Argument]:
        return TypeAdapter(self._types[0])

    @cached_property
    def result(self) -> TypeAdapter[Result]:
        return TypeAdapter(self._types[1])

    def served_by(self, function: Callable[[Argument], Awaitable[Result]]) -> "Handler":
        return self, function


Handler = tuple[Method[Any, Any], Callable[[Any], Awaitable[Any]]]


class Caller(Protocol):
    """Another controller. A call raises ControlError if it fails there, or gets no answer."""

    async def call(self, method: Method[Argument, Result], argument: Argument) -> Result: ...

    async def close(self) -> None: ...


class Peer:
    """Another process. With `wait`, a call waits for it to start listening."""

    def __init__(self, name: str, address: str, wait: bool = True) -> None:
        self._wait = wait
        self._name, self._channel = name, grpc.aio.insecure_channel(address, _OPTIONS)

    async def call(self, method: Method[Argument, Result], argument: Argument) -> Result:
        remote = self._channel.unary_unary(f"/{_SERVICE}/{method.name}")
        try:
            reply = await remote(method.argument.dump_json(argument), wait_for_ready=self._wait)
            self._wait = False  # From now on, a peer that does not listen is dead.
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.ABORTED:
                raise ControlError(error.details()) from None
            raise ControlError(f"{self._name} did not answer: {error.details()}") from None
        return method.result.validate_json(reply)

    async def close(self) -> None:
        await self._channel.close()


def cause_of(error: Exception) -> str:
    """What a caller is told of an error, which it has no other way to see."""
    if isinstance(error, ControlError):
        return str(error)[:_LONGEST_MESSAGE]
    return "".join(traceback.format_exception(error))[-_LONGEST_MESSAGE:]


def _over_grpc(method: Method[Any, Any], function: Callable[[Any], Awaitable[Any]]) -> Any:
    async def handle(request: bytes, context: Any) -> bytes:
        try:
            return method.result.dump_json(await function(method.argument.validate_json(request)))
        except Exception as error:  # noqa: BLE001 - the caller reports it
            cause = cause_of(error)
        await context.abort(grpc.StatusCode.ABORTED, cause)
        raise AssertionError("abort() returns only by raising")

    return grpc.unary_unary_rpc_method_handler(handle)


@asynccontextmanager
async def serving(address: str, *handlers: Handler) -> AsyncIterator[None]:
    by_name = {method.name: _over_grpc(method, function) for method, function in handlers}
    server = grpc.aio.server(options=_OPTIONS[:1])
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_SERVICE, by_name)])
    server.add_insecure_port(address)
    await server.start()
    try:
        yield
    finally:
        await server.stop(None)

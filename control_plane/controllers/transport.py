"""How a controller reaches the other controllers and its switches: over gRPC, or in memory."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any

from control_plane.controllers.rpc import (
    Argument,
    Caller,
    Handler,
    Method,
    Peer,
    Result,
    cause_of,
    serving,
)
from control_plane.errors import ControlError
from control_plane.p4runtime.channel import Connector, grpc_connection


@dataclass(frozen=True)
class Transport:
    """`peer` takes a name for messages and an address. `serving` takes an address and handlers."""

    peer: Callable[[str, str], Caller] = Peer
    serving: Callable[..., AbstractAsyncContextManager[None]] = serving
    connector: Connector = grpc_connection


class MemoryBus:
    """Calls between controllers that share one event loop. They take no time."""

    def __init__(self) -> None:
        self._servers: dict[str, _Server] = defaultdict(_Server)

    def peer(self, name: str, address: str) -> Caller:
        return _MemoryPeer(name, self._servers[address])

    @asynccontextmanager
    async def serving(self, address: str, *handlers: Handler) -> AsyncIterator[None]:
        """When it ends, so does every call that it was still working on."""
        server = self._servers[address]
        server.handlers = dict(handlers)
        server.has_started.set()
        try:
            yield
        finally:
            server.handlers = {}
            for call in list(server.calls):
                call.cancel()


class _Server:
    def __init__(self) -> None:
        self.handlers: dict[Method[Any, Any], Callable[[Any], Any]] = {}
        self.calls: dict[asyncio.Future[Any], None] = {}  # A set would have no fixed order.
        self.has_started = asyncio.Event()


@dataclass(frozen=True)
class _MemoryPeer:
    name: str
    server: _Server

    async def call(self, method: Method[Argument, Result], argument: Argument) -> Result:
        server = self.server
        await server.has_started.wait()
        if server.handlers:
            work: asyncio.Future[Result] = asyncio.ensure_future(server.handlers[method](argument))
            server.calls[work] = None
            try:
                await asyncio.wait([work])
            finally:
                del server.calls[work]
                work.cancel()
            if not work.cancelled():
                if isinstance(error := work.exception(), Exception):
                    raise ControlError(cause_of(error))
                return work.result()
        raise ControlError(f"{self.name} did not answer: it has stopped")

    async def close(self) -> None:
        """There is no connection to close."""

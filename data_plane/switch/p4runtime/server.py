"""The embedded switch's P4Runtime service over gRPC."""

import asyncio
import ssl
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from finsy.proto import p4r, rpc_status
from google.protobuf.message import DecodeError
from grpclib.const import Cardinality, Handler, Status
from grpclib.encoding.base import StatusDetailsCodecBase
from grpclib.encoding.proto import ProtoCodec
from grpclib.exceptions import GRPCError
from grpclib.protocol import H2Protocol
from grpclib.server import Server, Stream
from h2.exceptions import ProtocolError

from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import Refusal
from data_plane.switch.switch import EmbeddedSwitch
from topologies.endpoints import socket_of

_API_VERSION = "1.3.0"
_MAX_MESSAGE_BYTES = 256 << 20
# A primary that stops reading loses messages past this many, rather than filling the memory.
_MOST_QUEUED = 50_000

_Call = Stream[Any, Any]


@asynccontextmanager
async def serving(
    switch: EmbeddedSwitch, address: str, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """Serve P4Runtime for `switch` at HOST:PORT or unix:PATH, or raise ValueError or OSError."""
    service, place = Service(switch), socket_of(address)
    server = _Server(_Methods(service))
    if isinstance(place, str):
        await server.start(path=place, ssl=tls)
    else:
        await server.start(*place, ssl=tls)
    sweeper = asyncio.create_task(service.sweep())
    try:
        yield
    finally:
        sweeper.cancel()
        server.close()
        if isinstance(place, str):
            Path(place).unlink(missing_ok=True)
        await server.wait_closed()


class _Server(Server):
    """grpclib's leaves its connections open when it closes, so clients would go on calling it."""

    def __init__(self, methods: "_Methods") -> None:
        super().__init__([methods], codec=_Messages(), status_details_codec=_UpdateErrors())
        self._connections: weakref.WeakSet[H2Protocol] = weakref.WeakSet()

    def _protocol_factory(self) -> H2Protocol:
        self._connections.add(protocol := super()._protocol_factory())
        return protocol

    def close(self) -> None:
        super().close()
        for protocol in self._connections:
            with suppress(AttributeError):  # It is still in its TLS handshake, or has ended.
                protocol.connection._transport.abort()


class _Messages(ProtoCodec):
    def decode(self, data: bytes, message_type: Any) -> Any:
        if len(data) > _MAX_MESSAGE_BYTES:
            raise Refusal(
                Status.RESOURCE_EXHAUSTED, f"a message has over {_MAX_MESSAGE_BYTES} bytes"
            )
        try:
            return super().decode(data, message_type)
        except DecodeError:
            raise Refusal(
                Status.INTERNAL, f"the message is not a {message_type.__name__}"
            ) from None


class _UpdateErrors(StatusDetailsCodecBase):
    def encode(self, status: Status, message: str | None, details: Sequence[p4r.Error]) -> bytes:
        packed = rpc_status.Status(code=status.value)
        for error in details:
            packed.details.add().Pack(error)
        return packed.SerializeToString()

    def decode(self, status: Status, message: str | None, data: bytes) -> None:
        raise TypeError("a server receives no status")


class _Methods:
    def __init__(self, service: Service) -> None:
        self._service = service

    def __mapping__(self) -> dict[str, Handler]:
        service = self._service
        unary: dict[str, Callable[[Any], object]] = {
            "Capabilities": lambda _: p4r.CapabilitiesResponse(p4runtime_api_version=_API_VERSION),
            "SetForwardingPipelineConfig": service.set_pipeline,
            "GetForwardingPipelineConfig": service.get_pipeline,
            "Write": service.write,
        }
        handlers = {name: _unary(name, answer) for name, answer in unary.items()} | {
            "Read": _handler(self._read, Cardinality.UNARY_STREAM, "Read"),
            "StreamChannel": _handler(self._stream, Cardinality.STREAM_STREAM, "StreamMessage"),
        }
        return {f"/p4.v1.P4Runtime/{name}": each for name, each in handlers.items()}

    async def _read(self, call: _Call) -> None:
        for response in self._service.read(await _request(call)):
            await call.send_message(response)

    async def _stream(self, call: _Call) -> None:
        outbox: asyncio.Queue[p4r.StreamMessageResponse] = asyncio.Queue(_MOST_QUEUED)
        client = Client(lambda message: None if outbox.full() else outbox.put_nowait(message))
        writer = asyncio.create_task(_write_out(outbox, call))
        try:
            async for message in call:
                self._service.on_message(client, message)
        finally:
            writer.cancel()
            self._service.leave(client)


def _unary(name: str, answer: Callable[[Any], object]) -> Handler:
    """Where `answer` returns None, the response is empty."""

    async def respond(call: _Call) -> None:
        await call.send_message(answer(await _request(call)) or handler.reply_type())

    handler = _handler(respond, Cardinality.UNARY_UNARY, name)
    return handler


def _handler(method: Callable[[_Call], Awaitable[None]], kind: Cardinality, name: str) -> Handler:
    """`name` begins those of its messages. A Refusal becomes the call's status."""

    async def serve(call: _Call) -> None:
        try:
            await method(call)
        except Refusal as refusal:
            raise GRPCError(refusal.code, str(refusal), refusal.details or None) from None
        except NotImplementedError as error:  # grpclib takes no compressed messages.
            raise GRPCError(Status.UNIMPLEMENTED, str(error)) from None

    return Handler(serve, kind, getattr(p4r, f"{name}Request"), getattr(p4r, f"{name}Response"))


async def _request(call: _Call) -> Any:
    if (request := await call.recv_message()) is None:
        raise Refusal(Status.INTERNAL, "the call has no request")
    return request


async def _write_out(outbox: asyncio.Queue[p4r.StreamMessageResponse], call: _Call) -> None:
    with suppress(ProtocolError):  # The client has gone, which its reader is about to see.
        while True:
            await call.send_message(await outbox.get())

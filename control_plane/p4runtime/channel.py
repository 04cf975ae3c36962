"""The connection to a switch, and what its failures mean.

Over gRPC it is grpclib's, which works in the event loop. grpcio passes every message between
threads, and so spends twice the processor time on a flow request.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from typing import Protocol

from finsy.proto import p4r, rpc_status
from grpclib.client import Channel, StreamStreamMethod, UnaryStreamMethod, UnaryUnaryMethod
from grpclib.const import Status
from grpclib.encoding.base import StatusDetailsCodecBase
from grpclib.encoding.proto import ProtoCodec
from grpclib.exceptions import GRPCError, StreamTerminatedError
from h2.exceptions import ProtocolError

from control_plane.errors import ControlError, NotPrimary, SwitchGone
from topologies.endpoints import Endpoint, Tls, socket_of

_SERVICE = "/p4.v1.P4Runtime"
TIMEOUT_S, _CONNECT_TIMEOUT_S = 120.0, 20.0
_GONE = {Status.UNAVAILABLE, Status.DEADLINE_EXCEEDED, Status.CANCELLED, Status.INTERNAL}


class _FailedUpdates(StatusDetailsCodecBase):
    """A failed write's status has one p4.v1.Error for each update, also for those that worked."""

    def decode(self, status: Status, message: str | None, data: bytes) -> list[p4r.Error]:
        details = rpc_status.Status.FromString(data).details
        errors = (p4r.Error.FromString(d.value) for d in details if d.Is(p4r.Error.DESCRIPTOR))
        return [error for error in errors if error.canonical_code]

    def encode(self, status: Status, message: str | None, details: object) -> bytes:
        raise TypeError("a client sends no status")


Packet = tuple[bytes, bytes]
"""A packet-in or packet-out: its *head*, the serialised stream message without the payload, and
the payload. Many packets have the same head, which so is built and parsed only once."""
OnPackets = Callable[[list[Packet]], float]
"""Takes packet-ins, and says until what time on the loop's clock more with the last one's head call
for no action, or 0. A connection may hold those back until the client next has anything to do."""


class Connection(Protocol):
    """P4Runtime's calls to one switch. They fail as grpclib's do: see `explained`."""

    timeout_s: float
    """How long a write or a read may take."""

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None: ...

    async def write(self, request: p4r.WriteRequest) -> None: ...

    async def read(self, request: p4r.ReadRequest) -> Sequence[p4r.ReadResponse]: ...

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        """The first message opens the stream, which then lasts as long as the connection."""

    def send_packets(self, packets: Sequence[Packet]) -> None:
        """It does not wait, so a switch that has stopped reading holds up nothing else."""

    async def drain(self) -> None:
        """Wait until those packets have left."""

    async def receive(self, on_packets: OnPackets) -> p4r.StreamMessageResponse | None:
        """The stream's next message that is no packet-in, or None once the stream has ended."""


Connector = Callable[[Endpoint], AbstractAsyncContextManager[Connection]]


class _GrpcConnection:
    def __init__(self, channel: Channel) -> None:
        self._set_pipeline = UnaryUnaryMethod(
            channel,
            f"{_SERVICE}/SetForwardingPipelineConfig",
            p4r.SetForwardingPipelineConfigRequest,
            p4r.SetForwardingPipelineConfigResponse,
        )
        self._write = UnaryUnaryMethod(
            channel, f"{_SERVICE}/Write", p4r.WriteRequest, p4r.WriteResponse
        )
        self._read = UnaryStreamMethod(
            channel, f"{_SERVICE}/Read", p4r.ReadRequest, p4r.ReadResponse
        )
        self._stream = StreamStreamMethod(
            channel,
            f"{_SERVICE}/StreamChannel",
            p4r.StreamMessageRequest,
            p4r.StreamMessageResponse,
        ).open()
        self._streaming, self._is_streaming = AsyncExitStack(), False
        self.timeout_s = TIMEOUT_S
        self._outbox = deque[Packet]()
        self._sender: asyncio.Task[None] | None = None

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._set_pipeline(request, timeout=TIMEOUT_S)

    async def write(self, request: p4r.WriteRequest) -> None:
        async with asyncio.timeout(self.timeout_s):
            await self._write(request)

    async def read(self, request: p4r.ReadRequest) -> Sequence[p4r.ReadResponse]:
        async with asyncio.timeout(self.timeout_s):
            return await self._read(request)

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        if not self._is_streaming:
            self._is_streaming = True
            await self._streaming.enter_async_context(self._stream)
        await self._stream.send_message(message)

    def send_packets(self, packets: Sequence[Packet]) -> None:
        self._outbox += packets
        if self._sender is None or self._sender.done():
            self._sender = asyncio.create_task(self._send_outbox())

    async def drain(self) -> None:
        if self._sender:
            await asyncio.shield(self._sender)

    def close(self) -> None:
        if self._sender:
            self._sender.cancel()

    async def _send_outbox(self) -> None:
        """If the stream has failed, `receive` says why."""
        while self._outbox:
            head, payload = self._outbox.popleft()
            message = p4r.StreamMessageRequest.FromString(head)
            message.packet.payload = payload
            with suppress(*CALL_ERRORS):
                await self.send(message)

    async def receive(self, on_packets: OnPackets) -> p4r.StreamMessageResponse | None:
        with suppress(StreamTerminatedError):
            while (message := await self._stream.recv_message()) is not None:
                if not message.HasField("packet"):
                    return message
                payload, message.packet.payload = message.packet.payload, b""
                on_packets([(message.SerializeToString(), payload)])
        # Leaving the stream in this way raises the status that it ended with, if it has one.
        with suppress(StreamTerminatedError):
            async with self._streaming:
                raise StreamTerminatedError
        return None


@asynccontextmanager
async def grpc_connection(endpoint: Endpoint) -> AsyncIterator[Connection]:
    place = socket_of(endpoint.address)
    host, port, path = (None, None, place) if isinstance(place, str) else (*place, None)
    channel = Channel(
        host,
        port,
        path=path,
        codec=ProtoCodec(),
        status_details_codec=_FailedUpdates(),
        ssl=_context(endpoint.id, endpoint.tls) if endpoint.tls else None,
    )
    with closing(channel):
        await asyncio.wait_for(channel.__connect__(), _CONNECT_TIMEOUT_S)
        with closing(_GrpcConnection(channel)) as connection:
            yield connection


def _context(switch: str, tls: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    try:
        context.load_verify_locations(tls.cacert)
        if tls.cert:
            # Without a password, OpenSSL would ask for an encrypted key's at the terminal.
            context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        files = ", ".join(str(file) for file in (tls.cacert, tls.cert, tls.key) if file)
        raise ControlError(f"switch {switch} has unusable TLS files ({files}): {error}") from None
    return context


CALL_ERRORS = (OSError, StreamTerminatedError, ProtocolError, GRPCError)


def explained(error: Exception, switch: str, what: str) -> ControlError:
    """One of the CALL_ERRORS as SwitchGone, or as a ControlError if the switch refused `what`."""
    if not isinstance(error, GRPCError):
        return SwitchGone(f"switch {switch} does not answer: {str(error) or 'timed out'}")
    causes = _failed_updates(error) or {(error.status, error.message or "")}
    cause = "; ".join(sorted(f"{code.name} {message}" for code, message in causes))
    if error.status in _GONE:
        return SwitchGone(f"switch {switch} does not answer: {cause}")
    kind = NotPrimary if error.status is Status.PERMISSION_DENIED else ControlError
    return kind(f"switch {switch} refused {what}: {cause}")


def is_only_missing(error: Exception) -> bool:
    """Whether all that went wrong in a write is that some of its entries were not there."""
    failed = _failed_updates(error) if isinstance(error, GRPCError) else set()
    return {code for code, _ in failed} == {Status.NOT_FOUND}


def _failed_updates(error: GRPCError) -> set[tuple[Status, str]]:
    return {(Status(each.canonical_code), each.message) for each in error.details or ()}


@contextmanager
def explaining(switch: str, what: str) -> Iterator[None]:
    """The calls that every flow request makes catch their errors themselves, which is faster."""
    try:
        yield
    except CALL_ERRORS as error:
        raise explained(error, switch, what) from None

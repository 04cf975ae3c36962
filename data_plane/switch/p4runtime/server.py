"""The embedded switch's P4Runtime service over gRPC."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from finsy.proto import p4r, p4r_grpc, rpc_status

from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import Refusal
from data_plane.switch.switch import EmbeddedSwitch

_API_VERSION = "1.3.0"
_MAX_MESSAGE_BYTES = 256 << 20
# A primary that stops reading loses messages past this many, rather than filling the memory.
_MOST_QUEUED = 50_000


@asynccontextmanager
async def serving(
    switch: EmbeddedSwitch, address: str, credentials: Any = None
) -> AsyncIterator[None]:
    """Serve P4Runtime for `switch` at a gRPC address."""
    server = grpc.aio.server(
        options=[("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES), ("grpc.so_reuseport", 0)]
    )
    service = Service(switch)
    p4r_grpc.add_P4RuntimeServicer_to_server(_Servicer(service), server)  # type: ignore[arg-type]
    if credentials:
        server.add_secure_port(address, credentials)
    else:
        server.add_insecure_port(address)
    await server.start()
    sweeper = asyncio.create_task(service.sweep())
    try:
        yield
    finally:
        sweeper.cancel()
        await server.stop(None)


@asynccontextmanager
async def _refusals(context: Any) -> AsyncIterator[None]:
    try:
        yield
    except Refusal as refusal:
        status = rpc_status.Status(code=refusal.code.value[0])
        for error in refusal.details:
            status.details.add().Pack(error)
        details = (
            [("grpc-status-details-bin", status.SerializeToString())] if status.details else []
        )
        await context.abort(refusal.code, str(refusal), tuple(details))


class _Servicer:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def Capabilities(self, request: Any, context: Any) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version=_API_VERSION)

    async def SetForwardingPipelineConfig(
        self, request: p4r.SetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.SetForwardingPipelineConfigResponse:
        async with _refusals(context):
            self._service.set_pipeline(request)
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(
        self, request: p4r.GetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.GetForwardingPipelineConfigResponse:
        async with _refusals(context):
            return self._service.get_pipeline(request)

    async def Write(self, request: p4r.WriteRequest, context: Any) -> p4r.WriteResponse:
        async with _refusals(context):
            self._service.write(request)
        return p4r.WriteResponse()

    async def Read(self, request: p4r.ReadRequest, context: Any) -> None:
        async with _refusals(context):
            for response in self._service.read(request):
                await context.write(response)

    async def StreamChannel(self, requests: Any, context: Any) -> None:
        outbox: asyncio.Queue[p4r.StreamMessageResponse] = asyncio.Queue(_MOST_QUEUED)
        client = Client(lambda message: None if outbox.full() else outbox.put_nowait(message))
        writer = asyncio.create_task(_write_out(outbox, context))
        try:
            async with _refusals(context):
                while (message := await context.read()) is not grpc.aio.EOF:
                    self._service.on_message(client, message)
        finally:
            writer.cancel()
            self._service.leave(client)


async def _write_out(outbox: asyncio.Queue[p4r.StreamMessageResponse], context: Any) -> None:
    while not context.done():
        message = await outbox.get()
        try:
            await context.write(message)
        except (grpc.aio.InternalError, grpc.aio.UsageError, asyncio.InvalidStateError):
            return  # The client has gone, which its reader is about to see.

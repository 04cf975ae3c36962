"""The embedded switch's P4Runtime service."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_code, rpc_status
from grpc import StatusCode

from data_plane.switch.compiler.layout import Unsupported
from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.device import Device
from data_plane.switch.p4runtime.values import Refusal, invalid
from data_plane.switch.switch import EmbeddedSwitch

_API_VERSION = "1.3.0"
_SWEEP_S = 1.0
_ENTITIES_A_RESPONSE = 2000
_MAX_MESSAGE_BYTES = 256 << 20


@asynccontextmanager
async def serving(
    switch: EmbeddedSwitch, address: str, credentials: Any = None
) -> AsyncIterator[None]:
    """Serve P4Runtime for `switch` at a gRPC address."""
    server = grpc.aio.server(
        options=[("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES), ("grpc.so_reuseport", 0)]
    )
    p4r_grpc.add_P4RuntimeServicer_to_server(_Service(switch), server)  # type: ignore[arg-type]
    if credentials:
        server.add_secure_port(address, credentials)
    else:
        server.add_insecure_port(address)
    await server.start()
    sweeper = asyncio.create_task(_sweep(switch))
    try:
        yield
    finally:
        sweeper.cancel()
        await server.stop(None)


async def _sweep(switch: EmbeddedSwitch) -> None:
    while True:
        await asyncio.sleep(_SWEEP_S)
        switch.report_idle_entries()


@asynccontextmanager
async def _refusals(context: Any) -> AsyncIterator[None]:
    try:
        yield
    except Refusal as refusal:
        await context.abort(refusal.code, str(refusal))


class _Service:
    def __init__(self, switch: EmbeddedSwitch) -> None:
        self._switch = switch

    async def Capabilities(self, request: Any, context: Any) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version=_API_VERSION)

    async def SetForwardingPipelineConfig(
        self, request: p4r.SetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.SetForwardingPipelineConfigResponse:
        async with _refusals(context):
            self._check_primary(request.device_id, request.election_id)
            if request.action not in (request.VERIFY, request.VERIFY_AND_COMMIT):
                raise Refusal(StatusCode.UNIMPLEMENTED, "use VERIFY or VERIFY_AND_COMMIT")
            try:
                device = Device(request.config)
            except Unsupported as error:
                raise invalid(str(error)) from None
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise invalid(f"not a v1model program that fits its P4Info: {error!r}") from None
            if request.action == request.VERIFY_AND_COMMIT:
                self._switch.device = device
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(
        self, request: p4r.GetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.GetForwardingPipelineConfigResponse:
        async with _refusals(context):
            config = self._device(request.device_id).config
        response = p4r.GetForwardingPipelineConfigResponse(config=config)
        if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        return response

    async def Write(self, request: p4r.WriteRequest, context: Any) -> p4r.WriteResponse:
        """Not atomic: every update is tried, and a failed batch has one p4.v1.Error an update."""
        async with _refusals(context):
            device = self._device(request.device_id)
            self._check_primary(request.device_id, request.election_id)
        errors: dict[int, p4r.Error] = {}
        for index, update in enumerate(request.updates):
            try:
                device.write(update)
            except Refusal as refusal:
                errors[index] = p4r.Error(
                    canonical_code=refusal.code.value[0], message=str(refusal)
                )
        if errors:
            status = rpc_status.Status(code=rpc_code.UNKNOWN)
            for index in range(len(request.updates)):
                status.details.add().Pack(errors.get(index, p4r.Error()))
            details = (("grpc-status-details-bin", status.SerializeToString()),)
            await context.abort(StatusCode.UNKNOWN, "", details)
        return p4r.WriteResponse()

    async def Read(self, request: p4r.ReadRequest, context: Any) -> None:
        async with _refusals(context):
            device = self._device(request.device_id)
            found: Iterator[p4r.Entity] = itertools.chain(*map(device.read, request.entities))
            while batch := list(itertools.islice(found, _ENTITIES_A_RESPONSE)):
                await context.write(p4r.ReadResponse(entities=batch))

    async def StreamChannel(self, requests: Any, context: Any) -> None:
        client = Client()
        writer = asyncio.create_task(self._write_out(client, context))
        try:
            async with _refusals(context):
                while (message := await context.read()) is not grpc.aio.EOF:
                    self._handle(client, message)
        finally:
            writer.cancel()
            self._switch.arbiter.leave(client)

    async def _write_out(self, client: Client, context: Any) -> None:
        while not context.done():
            message = await client.outbox.get()
            try:
                await context.write(message)
            except (grpc.aio.InternalError, grpc.aio.UsageError, asyncio.InvalidStateError):
                return  # The client has gone, which its reader is about to see.

    def _handle(self, client: Client, message: p4r.StreamMessageRequest) -> None:
        switch = self._switch
        if message.HasField("arbitration"):
            self._check_device_id(message.arbitration.device_id)
            switch.arbiter.bid(client, U128.decode(message.arbitration.election_id))
        elif message.HasField("packet") and client is switch.arbiter.primary and switch.device:
            try:
                frame = switch.device.packet_out(message.packet)
            except Refusal:
                return  # BMv2 drops a malformed packet-out too.
            # Outside this call, a fault in the pipeline is not mistaken for one in the stream.
            asyncio.get_running_loop().call_soon(switch.receive, switch.cpu_port, frame)

    def _check_device_id(self, device_id: int) -> None:
        if device_id != self._switch.device_id:
            raise Refusal(StatusCode.NOT_FOUND, f"this is device {self._switch.device_id}")

    def _check_primary(self, device_id: int, election_id: p4r.Uint128) -> None:
        self._check_device_id(device_id)
        if not self._switch.arbiter.is_primary(election_id):
            raise Refusal(StatusCode.PERMISSION_DENIED, "Not primary")

    def _device(self, device_id: int) -> Device:
        self._check_device_id(device_id)
        if self._switch.is_dead:
            raise Refusal(StatusCode.UNAVAILABLE, "the switch has stopped")
        if self._switch.device is None:
            raise Refusal(
                StatusCode.FAILED_PRECONDITION, "No forwarding pipeline config set for this device"
            )
        return self._switch.device

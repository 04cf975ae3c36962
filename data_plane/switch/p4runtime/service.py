"""What the embedded switch does for each P4Runtime call, however the call reaches it."""

import asyncio
import itertools
from collections.abc import Iterator, Sequence

from finsy.proto import U128, p4r
from grpclib.const import Status

from data_plane.switch.compiler.errors import Unsupported
from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.device import Device
from data_plane.switch.p4runtime.packet_io import head_of
from data_plane.switch.p4runtime.values import Refusal, invalid
from data_plane.switch.switch import EmbeddedSwitch

_SWEEP_S = 1.0
_ENTITIES_A_RESPONSE = 2000


class Service:
    """A call that fails raises Refusal."""

    def __init__(self, switch: EmbeddedSwitch) -> None:
        self._switch = switch

    async def sweep(self) -> None:
        """Look for idle entries, until cancelled."""
        while True:
            await asyncio.sleep(_SWEEP_S)
            self._switch.report_idle_entries()

    def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        self._check_primary(request)
        commits = request.VERIFY_AND_COMMIT, request.RECONCILE_AND_COMMIT
        if request.action not in (request.VERIFY, *commits):
            raise Refusal(Status.UNIMPLEMENTED, "a program cannot be saved and committed later")
        try:
            device = self._switch.prepare(request.config)
        except Unsupported as error:
            raise invalid(str(error)) from None
        if request.action == request.RECONCILE_AND_COMMIT and self._switch.device:
            device.take_entries_of(self._switch.device)
        if request.action in commits:
            self._switch.commit(device)

    def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        config = self._device(request.device_id).config
        response = p4r.GetForwardingPipelineConfigResponse(config=config)
        if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        return response

    def write(self, request: p4r.WriteRequest) -> None:
        """Not atomic: every update is tried, and a failed batch has one p4.v1.Error an update."""
        device = self._device(request.device_id)
        self._check_primary(request)
        if request.atomicity != request.CONTINUE_ON_ERROR:
            raise Refusal(Status.UNIMPLEMENTED, "a batch cannot be atomic")
        errors: dict[int, p4r.Error] = {}
        for index, update in enumerate(request.updates):
            try:
                device.write(update)
            except Refusal as refusal:
                errors[index] = p4r.Error(canonical_code=refusal.code.value, message=str(refusal))
        if errors:
            details = [errors.get(index, p4r.Error()) for index in range(len(request.updates))]
            raise Refusal(Status.UNKNOWN, "", details)

    def read(self, request: p4r.ReadRequest) -> Iterator[p4r.ReadResponse]:
        found = itertools.chain(*map(self._device(request.device_id).read, request.entities))
        while batch := list(itertools.islice(found, _ENTITIES_A_RESPONSE)):
            yield p4r.ReadResponse(entities=batch)

    def on_message(self, client: Client, message: p4r.StreamMessageRequest) -> None:
        switch = self._switch
        kind = message.WhichOneof("update")
        if kind == "arbitration":
            self._check_device_id(message.arbitration.device_id)
            switch.arbiter.bid(client, U128.decode(message.arbitration.election_id))
        elif client is not switch.arbiter.primary or not switch.device:
            return
        elif kind == "packet":
            self.on_packets(client, [(head_of(message.packet), message.packet.payload)])
        elif kind == "digest_ack":
            switch.device.digests.acknowledge(message.digest_ack)

    def on_packets(self, client: Client, packets: Sequence[tuple[bytes, bytes]]) -> None:
        """Packet-outs, each as what `head_of` makes of it and its payload."""
        if client is not self._switch.arbiter.primary or not (device := self._switch.device):
            return
        decoded, header = [], device.packet_io.out_header
        for head, payload in packets:
            try:
                decoded.append((header(head), payload))
            except Refusal:  # BMv2 drops a malformed packet-out too.
                continue
        self._switch.packets_out(decoded)

    def leave(self, client: Client) -> None:
        self._switch.arbiter.leave(client)

    def _check_device_id(self, device_id: int) -> None:
        if device_id != self._switch.device_id:
            raise Refusal(Status.NOT_FOUND, f"this is device {self._switch.device_id}")

    def _check_primary(
        self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest
    ) -> None:
        self._check_device_id(request.device_id)
        if not self._switch.arbiter.allows(request):
            raise Refusal(Status.PERMISSION_DENIED, "Not primary")

    def _device(self, device_id: int) -> Device:
        self._check_device_id(device_id)
        if self._switch.is_dead:
            raise Refusal(Status.UNAVAILABLE, "the switch has stopped")
        if self._switch.device is None:
            raise Refusal(
                Status.FAILED_PRECONDITION, "No forwarding pipeline config set for this device"
            )
        return self._switch.device

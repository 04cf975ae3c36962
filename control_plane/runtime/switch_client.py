"""One switch over P4Runtime, in terms of rules. Nothing here knows which backend it is.

This uses finsy's schema, entities and stubs, but not its Switch class, which drops packet-ins when
its queue is full, and logs a refused pipeline where the caller needs the error.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import cached_property, lru_cache
from typing import Any

import finsy as fy
import grpc
from finsy import p4entity
from finsy.proto import U128, p4r, p4r_grpc, rpc_code

from control_plane.errors import ControlError, SwitchGone
from control_plane.runtime.rule import Change, Reading, Rule
from p4src.compiler import Program
from topologies.endpoints import Endpoint

PRIMARY_ELECTION_ID = 1 << 32
_TIMEOUT_S = 120.0
# More updates would risk gRPC's limits on a message and on the errors of a failed batch.
_UPDATES_A_WRITE = 500
_CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", -1),
    ("grpc.max_metadata_size", 1 << 20),
]
_UPDATE_TYPES = {
    "insert": p4r.Update.INSERT,
    "modify": p4r.Update.MODIFY,
    "delete": p4r.Update.DELETE,
}


@lru_cache(maxsize=4)
def schema_of(program: Program) -> fy.P4Schema:
    return fy.P4Schema(program.p4info, program.pipeline)


class SwitchClient:
    """Anyone may read. Writing and packet I/O need `become_primary` first."""

    def __init__(self, name: str, channel: Any, device_id: int, schema: fy.P4Schema) -> None:
        self.name, self.schema = name, schema
        self._stub: Any = p4r_grpc.P4RuntimeStub(channel)
        self._device_id, self._election_id = device_id, U128.encode(0)
        self._stream: Any = None
        self._sending = asyncio.Lock()

    async def become_primary(self, election_id: int = PRIMARY_ELECTION_ID) -> None:
        self._election_id, self._stream = U128.encode(election_id), self._stub.StreamChannel()
        bid = p4r.MasterArbitrationUpdate(device_id=self._device_id, election_id=self._election_id)
        await self._send([p4r.StreamMessageRequest(arbitration=bid)])
        if (await self.receive()).arbitration.status.code != rpc_code.OK:
            raise ControlError(f"switch {self.name} already has a controller of a higher rank")

    async def load_program(self) -> None:
        """This empties the switch's tables."""
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self._device_id,
            election_id=self._election_id,
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=self.schema.get_pipeline_config(),
        )
        with self._errors("the P4 program"):
            await self._stub.SetForwardingPipelineConfig(request, timeout=_TIMEOUT_S)

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        """Deleting an entry that is not there is no error."""
        updates = [
            p4r.Update(type=_UPDATE_TYPES[change], entity=self._entity(rule, change == "delete"))
            for rule in rules
        ]
        for start in range(0, len(updates), _UPDATES_A_WRITE):
            request = p4r.WriteRequest(
                device_id=self._device_id,
                election_id=self._election_id,
                updates=updates[start : start + _UPDATES_A_WRITE],
            )
            with self._errors(f"to {change} a rule", may_be_missing=change == "delete"):
                await self._stub.Write(request, timeout=_TIMEOUT_S)

    async def read(self, tables: Iterable[str]) -> list[Reading]:
        """The tables' entries, with their counters where they have them."""
        request = p4r.ReadRequest(device_id=self._device_id)
        for table in map(self.schema.tables.__getitem__, tables):
            counter = p4r.CounterData() if table.direct_counter else None
            request.entities.add(
                table_entry=p4r.TableEntry(table_id=table.id, counter_data=counter)
            )
        if not request.entities:
            return []
        with self._errors("a read"):
            replies = [reply async for reply in self._stub.Read(request, timeout=_TIMEOUT_S)]
        return [self.reading(each.table_entry) for reply in replies for each in reply.entities]

    async def packets_out(self, frames: Iterable[tuple[int, bytes]]) -> None:
        """Send each frame into the pipeline, with a label."""
        number = self.schema.controller_packet_metadata["packet_out"].metadata["label"].id
        packets = (
            p4r.PacketOut(
                payload=frame,
                metadata=[p4r.PacketMetadata(metadata_id=number, value=label.to_bytes(2))],
            )
            for label, frame in frames
        )
        await self._send(p4r.StreamMessageRequest(packet=packet) for packet in packets)

    def packet_in_header(self, packet: p4r.PacketIn) -> dict[str, int]:
        return {
            self._header_names[each.metadata_id]: int.from_bytes(each.value)
            for each in packet.metadata
        }

    @cached_property
    def _header_names(self) -> dict[int, str]:
        return {
            each.id: each.name
            for each in self.schema.controller_packet_metadata["packet_in"].metadata
        }

    async def _send(self, messages: Iterable[p4r.StreamMessageRequest]) -> None:
        async with self._sending:
            with self._errors("a stream message"):
                for message in messages:
                    await self._stream.write(message)

    async def receive(self) -> p4r.StreamMessageResponse:
        with self._errors("its stream"):
            message: p4r.StreamMessageResponse = await self._stream.read()
        if message is grpc.aio.EOF:
            raise SwitchGone(f"switch {self.name} closed its P4Runtime stream")
        return message

    def reading(self, message: p4r.TableEntry) -> Reading:
        entry: Any = p4entity.decode_entity(p4r.Entity(table_entry=message), self.schema)
        rule = Rule(
            self.name,
            entry.table_id,
            dict(entry.match or {}),
            entry.action.name if entry.action else "",
            dict(entry.action.args) if entry.action else {},
            entry.priority,
            entry.idle_timeout_ns / 1e9,
        )
        return Reading(rule, message.counter_data.packet_count, message.counter_data.byte_count)

    def _entity(self, rule: Rule, key_only: bool) -> p4r.Entity:
        entry = fy.P4TableEntry(
            rule.table, match=fy.P4TableMatch(rule.match), priority=rule.priority
        )
        if not key_only:
            entry.action = fy.P4TableAction(rule.action, **rule.parameters)
            entry.idle_timeout_ns = round(rule.idle_timeout_s * 1e9)
        try:
            return entry.encode(self.schema)
        except ValueError as error:
            raise ControlError(f"[{rule}] does not fit the P4 program: {error}") from None

    @contextmanager
    def _errors(self, what: str, may_be_missing: bool = False) -> Iterator[None]:
        try:
            yield
        except asyncio.InvalidStateError:
            raise SwitchGone(f"switch {self.name} closed its P4Runtime stream") from None
        except grpc.aio.AioRpcError as failure:
            error = fy.P4ClientError(failure, what)
            if may_be_missing and error.details and error.is_not_found_only:
                return
            causes = {f"{e.canonical_code.name} {e.message}" for e in error.details.values()}
            cause = "; ".join(sorted(causes)) or f"{error.code.name} {error.message}"
            if error.code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "INTERNAL"):
                raise SwitchGone(f"switch {self.name} does not answer: {cause}") from None
            raise ControlError(f"switch {self.name} refused {what}: {cause}") from None


@asynccontextmanager
async def connect(endpoint: Endpoint, program: Program) -> AsyncIterator[SwitchClient]:
    if tls := endpoint.tls:
        credentials = grpc.ssl_channel_credentials(
            *(f and f.read_bytes() for f in (tls.cacert, tls.key, tls.cert))
        )
        channel = grpc.aio.secure_channel(endpoint.address, credentials, _CHANNEL_OPTIONS)
    else:
        channel = grpc.aio.insecure_channel(endpoint.address, _CHANNEL_OPTIONS)
    async with channel:
        yield SwitchClient(endpoint.id, channel, endpoint.device_id, schema_of(program))

"""One switch over P4Runtime, in terms of rules. Nothing here knows which backend it is.

This uses finsy's schema and messages, but not its Switch class, which drops packet-ins when its
queue is full, and logs a refused pipeline where the caller needs the error.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cached_property, lru_cache

import finsy as fy
from finsy.proto import U128, p4r, rpc_code

from control_plane.errors import NotPrimary, SwitchGone
from control_plane.p4runtime.channel import (
    TIMEOUT_S,
    Connection,
    Connector,
    explaining,
    grpc_connection,
)
from control_plane.p4runtime.entries import EntryCodec
from control_plane.rules.rule import Change, Reading, Rule
from p4src.compiler import Program
from topologies.endpoints import Endpoint

PRIMARY_ELECTION_ID = 1 << 32
# A failed batch has an error for each update, and they must all fit in 64 KiB of HTTP/2 headers.
_UPDATES_A_WRITE = 256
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

    def __init__(
        self, name: str, connection: Connection, device_id: int, schema: fy.P4Schema
    ) -> None:
        self.name, self.schema, self._codec = name, schema, EntryCodec(schema)
        self._connection, self._device_id = connection, device_id
        self._election_id, self._sending = U128.encode(0), asyncio.Lock()
        self.timeout_s = TIMEOUT_S
        """For each request but the program's."""

    async def become_primary(self, election_id: int = PRIMARY_ELECTION_ID) -> None:
        """The claim lasts as long as the connection."""
        self._election_id = U128.encode(election_id)
        bid = p4r.MasterArbitrationUpdate(device_id=self._device_id, election_id=self._election_id)
        with explaining(self.name, "its stream"):
            async with asyncio.timeout(self.timeout_s):
                await self._send([p4r.StreamMessageRequest(arbitration=bid)])
                answer = await self.receive()
        if answer.arbitration.status.code != rpc_code.OK:
            raise NotPrimary(f"switch {self.name} already has a controller of a higher rank")

    async def load_program(self) -> None:
        """This empties the switch's tables."""
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self._device_id,
            election_id=self._election_id,
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=self.schema.get_pipeline_config(),
        )
        with explaining(self.name, "the P4 program"):
            await self._connection.set_pipeline(request)

    async def write(self, change: Change, rules: Iterable[Rule]) -> None:
        """Deleting an entry that is not there is no error."""
        requests: list[p4r.WriteRequest] = []
        kind, is_delete = _UPDATE_TYPES[change], change == "delete"
        for number, rule in enumerate(rules):
            if number % _UPDATES_A_WRITE == 0:
                requests.append(
                    p4r.WriteRequest(device_id=self._device_id, election_id=self._election_id)
                )
            update = requests[-1].updates.add(type=kind)
            self._codec.encode(rule, update.entity.table_entry, key_only=is_delete)
        for request in requests:
            with explaining(self.name, f"to {change} a rule", may_be_missing=is_delete):
                async with asyncio.timeout(self.timeout_s):
                    await self._connection.write(request)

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
        with explaining(self.name, "a read"):
            async with asyncio.timeout(self.timeout_s):
                replies = await self._connection.read(request)
        return [self.reading(each.table_entry) for reply in replies for each in reply.entities]

    def reading(self, message: p4r.TableEntry) -> Reading:
        return self._codec.decode(self.name, message)

    async def packets_out(self, frames: Iterable[tuple[int, bytes]]) -> None:
        """Send each frame into the pipeline, with a label."""
        messages = []
        for label, frame in frames:
            messages.append(message := p4r.StreamMessageRequest())
            message.packet.payload = frame
            message.packet.metadata.add(metadata_id=self._label_id, value=label.to_bytes(2))
        await self._send(messages)

    async def receive(self) -> p4r.StreamMessageResponse:
        with explaining(self.name, "its stream"):
            if (message := await self._connection.receive()) is not None:
                return message
        raise SwitchGone(f"switch {self.name} closed its P4Runtime stream")

    def packet_in_header(self, packet: p4r.PacketIn) -> dict[str, int]:
        names = self._header_names
        return {names[each.metadata_id]: int.from_bytes(each.value) for each in packet.metadata}

    @cached_property
    def _label_id(self) -> int:
        return self.schema.controller_packet_metadata["packet_out"].metadata["label"].id

    @cached_property
    def _header_names(self) -> dict[int, str]:
        return {
            each.id: each.name
            for each in self.schema.controller_packet_metadata["packet_in"].metadata
        }

    async def _send(self, messages: Iterable[p4r.StreamMessageRequest]) -> None:
        async with self._sending:
            with explaining(self.name, "a stream message"):
                for message in messages:
                    await self._connection.send(message)


@asynccontextmanager
async def connect(
    endpoint: Endpoint, program: Program, connector: Connector = grpc_connection
) -> AsyncIterator[SwitchClient]:
    async with AsyncExitStack() as stack:
        with explaining(endpoint.id, "a connection"):
            connection = await stack.enter_async_context(connector(endpoint))
        yield SwitchClient(endpoint.id, connection, endpoint.device_id, schema_of(program))

"""One switch over P4Runtime, in terms of rules. Nothing here knows which backend it is.

This uses finsy's schema and messages, but not its Switch class, which drops packet-ins when its
queue is full, and logs a refused pipeline where the caller needs the error.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cached_property, lru_cache, partial

import finsy as fy
from finsy.proto import U128, p4r, rpc_code

from control_plane.errors import NotPrimary, SwitchGone
from control_plane.p4runtime.channel import (
    CALL_ERRORS,
    Connection,
    Connector,
    OnPackets,
    Packet,
    explained,
    explaining,
    grpc_connection,
    is_only_missing,
)
from control_plane.p4runtime.entries import EntryCodec, Pattern
from control_plane.rules.rule import Change, Reading, Rule
from p4src.compiler import Program
from topologies.endpoints import Endpoint

PRIMARY_ELECTION_ID = 1 << 32
# A failed batch has an error for each update, and they must all fit in 64 KiB of HTTP/2 headers.
_UPDATES_A_WRITE = 256


@lru_cache(maxsize=4)
def schema_of(program: Program) -> fy.P4Schema:
    return fy.P4Schema(program.p4info, program.pipeline)


_codec_of = lru_cache(maxsize=4)(EntryCodec)


@lru_cache(maxsize=4096)
def _packet_out_head(label_id: int, label: int) -> bytes:
    metadata = p4r.PacketMetadata(metadata_id=label_id, value=label.to_bytes(2))
    return p4r.StreamMessageRequest(packet=p4r.PacketOut(metadata=[metadata])).SerializeToString()


class SwitchClient:
    """Anyone may read. Writing and packet I/O need `become_primary` first."""

    def __init__(
        self, name: str, connection: Connection, device_id: int, schema: fy.P4Schema
    ) -> None:
        self.name, self.schema, self._codec = name, schema, _codec_of(schema)
        self._connection, self._device_id = connection, device_id
        self.packet_in_header = self._codec.packet_in_header
        self.send, self.drain = connection.send_packets, connection.drain
        self._take_election_id(0)

    def set_timeout(self, seconds: float) -> None:
        """Limit how long each request may take, except one that loads the program."""
        self._connection.timeout_s = seconds

    async def become_primary(self, election_id: int = PRIMARY_ELECTION_ID) -> None:
        """The claim lasts as long as the connection."""
        self._take_election_id(election_id)
        bid = p4r.MasterArbitrationUpdate(device_id=self._device_id, election_id=self._election_id)
        with explaining(self.name, "its stream"):
            async with asyncio.timeout(self._connection.timeout_s):
                await self._connection.send(p4r.StreamMessageRequest(arbitration=bid))
                answer = await self.receive()
        if answer.arbitration.status.code != rpc_code.OK:
            raise NotPrimary(f"switch {self.name} already has a controller of a higher rank")

    def _take_election_id(self, election_id: int) -> None:
        self._election_id = U128.encode(election_id)
        request = p4r.WriteRequest(device_id=self._device_id, election_id=self._election_id)
        self._empty_write = request.SerializeToString()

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
        await self._write(change, map(partial(self._codec.encode, change), rules))

    def pattern(self, change: Change, rule: Rule) -> Pattern:
        return Pattern(change, self._codec.encode(change, rule))

    async def write_like(self, pattern: Pattern, keys: Iterable[Sequence[int]]) -> None:
        """Write the pattern's entry once for each of these values of its keys."""
        await self._write(pattern.change, map(pattern.with_values, keys))

    async def _write(self, change: Change, updates: Iterable[p4r.Update]) -> None:
        requests: list[p4r.WriteRequest] = []
        for number, update in enumerate(updates):
            if number % _UPDATES_A_WRITE == 0:
                requests.append(p4r.WriteRequest.FromString(self._empty_write))
            requests[-1].updates.append(update)
        for request in requests:
            try:
                await self._connection.write(request)
            except CALL_ERRORS as error:
                if not (change == "delete" and is_only_missing(error)):
                    raise explained(error, self.name, f"to {change} a rule") from None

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
            replies = await self._connection.read(request)
        return [self.reading(each.table_entry) for reply in replies for each in reply.entities]

    def reading(self, message: p4r.TableEntry) -> Reading:
        return self._codec.decode(self.name, message)

    def packet_outs(self, frames: Iterable[tuple[int, bytes]]) -> list[Packet]:
        """For `send`, the packets that put each frame into the pipeline, with a label."""
        label_id = self._label_id
        return [(_packet_out_head(label_id, label), frame) for label, frame in frames]

    async def receive(self, on_packets: OnPackets = lambda _: 0.0) -> p4r.StreamMessageResponse:
        """The next message that is no packet-in."""
        try:
            if (message := await self._connection.receive(on_packets)) is not None:
                return message
        except CALL_ERRORS as error:
            raise explained(error, self.name, "its stream") from None
        raise SwitchGone(f"switch {self.name} closed its P4Runtime stream")

    @cached_property
    def _label_id(self) -> int:
        return self.schema.controller_packet_metadata["packet_out"].metadata["label"].id


@asynccontextmanager
async def connect(
    endpoint: Endpoint, program: Program, connector: Connector = grpc_connection
) -> AsyncIterator[SwitchClient]:
    async with AsyncExitStack() as stack:
        with explaining(endpoint.id, "a connection"):
            connection = await stack.enter_async_context(connector(endpoint))
        yield SwitchClient(endpoint.id, connection, endpoint.device_id, schema_of(program))

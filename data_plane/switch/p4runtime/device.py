"""A loaded program, seen through its P4Info: entities, and the headers of packet I/O."""

import time
from collections.abc import Iterator

from finsy.proto import p4r
from grpc import StatusCode

from data_plane.switch.compiler.translator import Pipeline
from data_plane.switch.p4runtime.replication import read_replication, write_replication
from data_plane.switch.p4runtime.table_access import TableAccess
from data_plane.switch.p4runtime.values import Refusal, decode, encode, invalid
from data_plane.switch.tables import Counter


class Device:
    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        self.config = config
        self.pipeline = Pipeline(config.p4_device_config)
        info = config.p4info
        actions = {action.preamble.id: action for action in info.actions}
        self._tables = {
            table.preamble.id: TableAccess(
                table, actions, self.pipeline.tables[table.preamble.name]
            )
            for table in info.tables
        }
        self._counted = {counter.direct_table_id for counter in info.direct_counters}
        self._counters = {counter.preamble.id: counter for counter in info.counters}
        self._headers = {
            header.preamble.name: [(field.id, field.bitwidth) for field in header.metadata]
            for header in info.controller_packet_metadata
        }

    def write(self, update: p4r.Update) -> None:
        kind = update.entity.WhichOneof("entity")
        if update.type == p4r.Update.UNSPECIFIED:
            raise invalid("the update has no type")
        if kind == "table_entry":
            entry = update.entity.table_entry
            self._table(entry.table_id).write(update.type, entry)
            return
        if kind == "packet_replication_engine_entry":
            write_replication(self.pipeline, update.type, getattr(update.entity, kind))
            return
        if kind not in ("counter_entry", "direct_counter_entry"):
            raise Refusal(StatusCode.UNIMPLEMENTED, f"the embedded switch has no {kind}")
        if update.type != p4r.Update.MODIFY:
            raise invalid("a counter can only be modified")
        message = getattr(update.entity, kind)
        cell: Counter
        if kind == "direct_counter_entry":
            cell = self._table(message.table_entry.table_id).existing(message.table_entry)
        elif message.HasField("index") and message.counter_id:
            _, _, cell = next(self._cells(message))
        else:
            raise Refusal(StatusCode.UNIMPLEMENTED, "counters cannot be written by wildcard")
        cell.packets, cell.bytes = message.data.packet_count, message.data.byte_count

    def read(self, wanted: p4r.Entity) -> Iterator[p4r.Entity]:
        match kind := wanted.WhichOneof("entity"):
            case "table_entry":
                yield from self._read_tables(wanted.table_entry)
            case "direct_counter_entry":
                yield from self._read_direct_counters(wanted.direct_counter_entry.table_entry)
            case "packet_replication_engine_entry":
                yield from read_replication(self.pipeline, wanted.packet_replication_engine_entry)
            case "counter_entry":
                for number, index, cell in self._cells(wanted.counter_entry):
                    found = p4r.CounterEntry(counter_id=number, data=_data(cell))
                    found.index.index = index
                    yield p4r.Entity(counter_entry=found)
            case _:
                raise Refusal(StatusCode.UNIMPLEMENTED, f"the embedded switch has no {kind}")

    def idle_entries(self) -> list[p4r.TableEntry]:
        now = time.monotonic()
        ageing = (table for table in self._tables.values() if table.info.idle_timeout_behavior)
        return [entry for table in ageing for entry in table.idle(now)]

    def packet_in(self, frame: bytes) -> p4r.PacketIn:
        """The message for a frame that left by the CPU port."""
        fields = self._headers.get("packet_in", [])
        length = (sum(bits for _, bits in fields) + 7) // 8
        header, left = int.from_bytes(frame[:length]), length * 8
        message = p4r.PacketIn(payload=frame[length:])
        for number, bits in fields:
            left -= bits
            message.metadata.add(metadata_id=number, value=encode(header >> left & (1 << bits) - 1))
        return message

    def packet_out(self, message: p4r.PacketOut) -> bytes:
        """The frame that enters by the CPU port. Metadata that is left out is zero."""
        given = {each.metadata_id: each.value for each in message.metadata}
        header = width = 0
        for number, bits in self._headers.get("packet_out", []):
            header, width = header << bits | decode(given.pop(number, b"\0"), bits), width + bits
        if given:
            raise invalid("unknown metadata id in a packet-out")
        return (header << -width % 8).to_bytes((width + 7) // 8) + message.payload

    def _table(self, number: int) -> TableAccess:
        if number not in self._tables:
            raise invalid(f"Invalid P4 id {number}")
        return self._tables[number]

    def _read_tables(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        for number in [wanted.table_id] if wanted.table_id else self._tables:
            for message, entry in self._table(number).read(wanted):
                if wanted.HasField("counter_data") and number in self._counted:
                    message.counter_data.CopyFrom(_data(entry))
                yield p4r.Entity(table_entry=message)

    def _read_direct_counters(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        for number in [wanted.table_id] if wanted.table_id else sorted(self._counted):
            if number not in self._counted:
                raise invalid("the table has no direct counter")
            for message, entry in self._table(number).read(wanted):
                message.ClearField("action")
                found = p4r.DirectCounterEntry(table_entry=message, data=_data(entry))
                yield p4r.Entity(direct_counter_entry=found)

    def _cells(self, wanted: p4r.CounterEntry) -> Iterator[tuple[int, int, Counter]]:
        for number in [wanted.counter_id] if wanted.counter_id else self._counters:
            if number not in self._counters:
                raise invalid(f"Invalid P4 id {number}")
            info = self._counters[number]
            if not 0 <= wanted.index.index < info.size:
                raise invalid(f"{info.preamble.name} has no index {wanted.index.index}")
            for index in [wanted.index.index] if wanted.HasField("index") else range(info.size):
                yield number, index, self.pipeline.counters[info.preamble.name][index]


def _data(cell: Counter) -> p4r.CounterData:
    return p4r.CounterData(packet_count=cell.packets, byte_count=cell.bytes)

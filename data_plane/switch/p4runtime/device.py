"""A loaded program, seen through its P4Info: its entities."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

from finsy.proto import p4r
from grpclib.const import Status

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.errors import refusing_as
from data_plane.switch.compiler.layout import Layout, natural
from data_plane.switch.p4runtime.actions import ActionCodec, ActionProfile
from data_plane.switch.p4runtime.cells import Cell
from data_plane.switch.p4runtime.digests import Digests
from data_plane.switch.p4runtime.keys import KeyCodec
from data_plane.switch.p4runtime.packet_io import PacketIo
from data_plane.switch.p4runtime.replication import read_replication, write_replication
from data_plane.switch.p4runtime.tables import TableAccess
from data_plane.switch.p4runtime.values import Refusal, invalid
from data_plane.switch.pipeline import Clock, Pipeline

Part = TypeVar("Part")

_MOST_BITS_A_MESSAGE = 1 << 20


class Device:
    """Registers and value sets cannot be read or written, as on BMv2."""

    def __init__(
        self,
        config: p4r.ForwardingPipelineConfig,
        clock: Clock,
        seed: int = 0,
        send: Callable[[p4r.StreamMessageResponse], object] = lambda _: None,
        features: abi.Features = abi.PLAIN,
    ) -> None:
        """Raises Unsupported if the program cannot be run. `send` takes its digests."""
        program = _program_of(config.SerializeToString())
        self.config = config = program.config
        self.digests = Digests(config.p4info, clock, send)
        with refusing_as("not a v1model program that fits its P4Info"):
            self.pipeline = Pipeline(config.p4_device_config, clock, seed, features)
            self._index(program)
        self.pipeline.on_digest = self.digests.learn

    def _index(self, program: "_Program") -> None:
        info, pipeline = self.config.p4info, self.pipeline
        self.packet_io, codecs = program.codecs(pipeline.layout)
        self.tables = {
            each.preamble.id: TableAccess(
                each, *codecs[each.preamble.id], pipeline.tables[each.preamble.name], pipeline.clock
            )
            for each in info.tables
        }
        self._profiles = {}
        for each in (each for each in info.action_profiles if each.table_ids):
            tables = [self.tables[number] for number in each.table_ids]
            self._profiles[each.preamble.id] = ActionProfile(each, tables[0].actions)
            for table in tables:
                table.use_profile(self._profiles[each.preamble.id])
        self._counters, self._meters = (
            {e.preamble.id: (cells[e.preamble.name], arrays[e.preamble.name].size) for e in infos}
            for infos, cells, arrays in (
                (info.counters, pipeline.counters, pipeline.layout.counters),
                (info.meters, pipeline.meters, pipeline.layout.meters),
            )
        )

    def write(self, update: p4r.Update) -> None:
        kind, change = (entity := update.entity).WhichOneof("entity"), update.type
        if change == p4r.Update.UNSPECIFIED or kind is None:
            raise invalid("the update has no type or no entity")
        message = getattr(entity, kind)
        match kind:
            case "table_entry":
                _by_id(self.tables, message.table_id).write(change, message)
            case "packet_replication_engine_entry":
                write_replication(self.pipeline, change, message)
            case "action_profile_member":
                _by_id(self._profiles, message.action_profile_id).write_member(change, message)
            case "action_profile_group":
                _by_id(self._profiles, message.action_profile_id).write_group(change, message)
            case "digest_entry":
                self.digests.write(change, message)
            case "counter_entry" | "direct_counter_entry":
                self.written_cell(change, kind, message).set_counted(message.data)
            case "meter_entry" | "direct_meter_entry":
                config = message.config if message.HasField("config") else None
                self.written_cell(change, kind, message).set_meter_config(config)
            case _:
                raise Refusal(Status.UNIMPLEMENTED, f"a {kind} cannot be written")

    def read(self, wanted: p4r.Entity) -> Iterator[p4r.Entity]:
        if (kind := wanted.WhichOneof("entity")) == "packet_replication_engine_entry":
            return read_replication(self.pipeline, wanted.packet_replication_engine_entry)
        if kind is None:
            raise invalid("the read names no entity")
        return (p4r.Entity(**{kind: each}) for each in self._found(kind, getattr(wanted, kind)))

    def take_entries_of(self, old: "Device") -> None:
        """Raises Refusal if one does not fit this program. Constant entries are not copied."""
        constant = {number for number, table in old.tables.items() if table.info.is_const_table}
        for change, kinds in (
            (p4r.Update.INSERT, ("action_profile_member", "action_profile_group", "table_entry")),
            (p4r.Update.MODIFY, ("meter_entry", "counter_entry")),
        ):
            wanted: list[dict[str, Any]] = [{kind: {}} for kind in kinds]
            for entity in (found for each in wanted for found in old.read(p4r.Entity(**each))):
                if entity.table_entry.table_id not in constant:
                    self.write(p4r.Update(type=change, entity=entity))

    def idle_entries(self) -> list[p4r.TableEntry]:
        ageing = (table for table in self.tables.values() if table.can_age)
        return [entry for table in ageing for entry in table.idle()]

    def _found(self, kind: str, wanted: Any) -> Iterator[Any]:
        match kind:
            case "table_entry":
                yield from self._table_entries(wanted)
            case "action_profile_member":
                for profile in _one_or_all(self._profiles, wanted.action_profile_id).values():
                    yield from profile.read_members(wanted.member_id)
            case "action_profile_group":
                for profile in _one_or_all(self._profiles, wanted.action_profile_id).values():
                    yield from profile.read_groups(wanted.group_id)
            case "digest_entry":
                yield from self.digests.read(wanted)
            case "counter_entry":
                for number, index, cell in self._cells(kind, wanted):
                    yield p4r.CounterEntry(counter_id=number, index=index, data=cell.counted())
            case "meter_entry":
                for number, index, cell in self._cells(kind, wanted):
                    yield p4r.MeterEntry(meter_id=number, index=index, config=cell.meter_config())
            case "direct_counter_entry":
                for key, cell in self._direct_cells(kind, wanted.table_entry):
                    yield p4r.DirectCounterEntry(table_entry=key, data=cell.counted())
            case "direct_meter_entry":
                for key, cell in self._direct_cells(kind, wanted.table_entry):
                    yield p4r.DirectMeterEntry(table_entry=key, config=cell.meter_config())
            case _:
                raise Refusal(Status.UNIMPLEMENTED, f"a {kind} cannot be read")

    def _table_entries(self, wanted: p4r.TableEntry) -> Iterator[p4r.TableEntry]:
        for table in _one_or_all(self.tables, wanted.table_id).values():
            is_counted = wanted.HasField("counter_data") and table.has_counter
            is_metered = wanted.HasField("meter_config") and table.has_meter
            is_aged = wanted.HasField("time_since_last_hit")
            if is_aged and (wanted.is_default_action or not table.can_age):
                raise invalid("only entries that can time out have a time since their last hit")
            for message, entry in table.read(wanted):
                if is_aged:
                    message.time_since_last_hit.elapsed_ns = table.idle_ns(entry)
                if is_counted:
                    message.counter_data.CopyFrom(table.counter(entry).counted())
                if is_metered and (config := table.meter(entry).meter_config()) is not None:
                    message.meter_config.CopyFrom(config)
                yield message

    def written_cell(self, change: int, kind: str, message: Any) -> Cell:
        if change != p4r.Update.MODIFY:
            raise invalid("a counter or a meter can only be modified")
        if kind.startswith("direct"):
            table = _by_id(self.tables, message.table_entry.table_id)
            entry = table.existing(message.table_entry)
            return table.counter(entry) if "counter" in kind else table.meter(entry)
        if not (message.HasField("index") and _array_id(kind, message)):
            raise Refusal(Status.UNIMPLEMENTED, "a write needs an id and an index")
        return next(self._cells(kind, message))[2]

    def _direct_cells(
        self, kind: str, wanted: p4r.TableEntry
    ) -> Iterator[tuple[p4r.TableEntry, Cell]]:
        for table in _one_or_all(self.tables, wanted.table_id).values():
            if not (table.has_counter if "counter" in kind else table.has_meter):
                if wanted.table_id:
                    raise invalid(f"the table has no {kind}")
                continue
            for message, entry in table.read(wanted):
                message.ClearField("action")
                yield message, table.counter(entry) if "counter" in kind else table.meter(entry)

    def _cells(self, kind: str, wanted: Any) -> Iterator[tuple[int, p4r.Index, Cell]]:
        arrays, cell_bytes = (
            (self._counters, abi.COUNTER_BYTES)
            if kind == "counter_entry"
            else (self._meters, abi.METER_BYTES)
        )
        for number, (cells, size) in _one_or_all(arrays, _array_id(kind, wanted)).items():
            if not 0 <= wanted.index.index < size:
                raise invalid(f"an array of {size} has no index {wanted.index.index}")
            for index in [wanted.index.index] if wanted.HasField("index") else range(size):
                yield number, p4r.Index(index=index), Cell(cells, index * cell_bytes)


class _Program:
    """What its switches share: a copy for each would take half a megabyte, and leave the cache."""

    def __init__(self, config: bytes) -> None:
        self.config = p4r.ForwardingPipelineConfig.FromString(config)
        self.codecs = lru_cache(2)(self._codecs)

    def _codecs(self, layout: Layout) -> tuple[PacketIo, dict[int, tuple[KeyCodec, ActionCodec]]]:
        """For packets, and for each table by its id."""
        info = self.config.p4info
        for widths in (
            *([field.bitwidth for field in each.match_fields] for each in info.tables),
            *([field.bitwidth for field in each.params] for each in info.actions),
            *([field.bitwidth for field in e.metadata] for e in info.controller_packet_metadata),
        ):
            natural(sum(map(natural, widths)), _MOST_BITS_A_MESSAGE)
        actions, codecs = {action.preamble.id: action for action in info.actions}, {}
        for each in info.tables:
            table = layout.tables[each.preamble.name]
            codecs[each.preamble.id] = KeyCodec(each, table), ActionCodec(each, actions, table)
        return PacketIo(info), codecs


_program_of = lru_cache(maxsize=8)(_Program)


def _array_id(kind: str, message: Any) -> int:
    return int(message.counter_id if kind == "counter_entry" else message.meter_id)


def _by_id(parts: dict[int, Part], number: int) -> Part:
    if number not in parts:
        raise invalid(f"Invalid P4 id {number}")
    return parts[number]


def _one_or_all(parts: dict[int, Part], number: int) -> dict[int, Part]:
    """In a read, the id 0 is a wildcard."""
    return {number: _by_id(parts, number)} if number else parts

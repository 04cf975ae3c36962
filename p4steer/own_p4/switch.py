"""One switch of a P4Network, as its controller sees it."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, SupportsBytes, TypeVar

from finsy.proto import p4r

from data_plane.simulator.limits import LONGEST_FRAME
from data_plane.switch.compiler.errors import Unsupported
from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.values import Refusal, encode
from data_plane.switch.switch import EmbeddedSwitch
from p4steer.own_p4.entries import Values, action_of, by_name, declared, named, number, table_key
from p4steer.own_p4.programs import OwnProgram
from p4steer_base.errors import InputError
from topologies.wiring import ETHERNET_BYTES

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MOST_KEPT = 1_000_000
"""Of a host's packets, and of a switch's digests and packet-ins, the latest so many are kept."""
_PORT_BITS, _ID_BITS = 9, 16


class Count(NamedTuple):
    packets: int
    bytes: int


class Digest(NamedTuple):
    """`values` are by the names of the struct's fields, or else by their places."""

    time_s: float
    name: str
    values: dict[str | int, int]


class PacketIn(NamedTuple):
    """`metadata` has the fields of the program's `packet_in` header, which `payload` follows."""

    time_s: float
    metadata: dict[str, int]
    payload: bytes


def checked_frame(packet: SupportsBytes | bytes) -> bytes:
    if not isinstance(packet, SupportsBytes | bytearray):
        raise InputError(f"a packet must be scapy's or bytes, not {packet!r:.60}")
    if not ETHERNET_BYTES <= len(frame := bytes(packet)) <= LONGEST_FRAME:
        raise InputError(
            f"a frame must have {ETHERNET_BYTES} to {LONGEST_FRAME:,} bytes, not {len(frame):,}"
        )
    return frame


def _checked(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Whatever does not fit the program is the user's error."""

    @wraps(method)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return method(*arguments, **keywords)
        except (ValueError, Refusal) as error:
            raise InputError(str(error)) from None

    return call


class P4Switch:
    """A name may leave out its control, as `ipv4_lpm` does. Each call takes effect at once.

    A value is a number, or a MAC or IP address. A prefix is "10.0.1.0/24", a ternary value
    "0x10&&&0xf0" and a range "80->90", or each of these a pair.
    """

    def __init__(self, switch: EmbeddedSwitch, program: OwnProgram) -> None:
        self.name, self.program, self.p4info = switch.name, program.path, program.config.p4info
        try:
            self._switch, self._device = switch, switch.prepare(program.config)
        except Unsupported as error:
            raise InputError(f"{program.path}: {error}") from None
        self._pipeline = self._device.pipeline
        self.digests: deque[Digest] = deque(maxlen=MOST_KEPT)
        """Every digest that the program has made, repeats too."""
        self.packet_ins: deque[PacketIn] = deque(maxlen=MOST_KEPT)
        """What has left by the CPU port."""
        self.counts = {"digests": 0, "packet_ins": 0}
        self._headers = {
            e.preamble.name: e.metadata for e in self.p4info.controller_packet_metadata
        }
        self._pipeline.on_digest = self._note_digest
        switch.commit(self._device)
        switch.arbiter.bid(Client(self._note_message), 1)

    @_checked
    def add_entry(
        self, table: str, match: Values, action: str, parameters: Values = (), priority: int = 0
    ) -> None:
        """Keys and parameters are dicts by name, or lists. The highest `priority` wins."""
        self._write_entry("INSERT", table, match, action, parameters, priority)

    @_checked
    def modify_entry(
        self, table: str, match: Values, action: str, parameters: Values = (), priority: int = 0
    ) -> None:
        self._write_entry("MODIFY", table, match, action, parameters, priority)

    @_checked
    def delete_entry(self, table: str, match: Values, priority: int = 0) -> None:
        key = table_key(declared("table", table, self.p4info.tables), match, priority)
        self._write("DELETE", table_entry=key)

    @_checked
    def clear_table(self, table: str) -> None:
        wanted = p4r.TableEntry(table_id=declared("table", table, self.p4info.tables).preamble.id)
        for entity in list(self._device.read(p4r.Entity(table_entry=wanted))):
            self._write("DELETE", table_entry=entity.table_entry)

    @_checked
    def set_default(self, table: str, action: str | None, parameters: Values = ()) -> None:
        """With None, the table has the program's own default action again."""
        info = declared("table", table, self.p4info.tables)
        entry = p4r.TableEntry(table_id=info.preamble.id, is_default_action=True)
        if action is not None:
            entry.action.action.CopyFrom(action_of(self.p4info, info, action, parameters))
        self._write("MODIFY", table_entry=entry)

    @_checked
    def set_multicast_group(self, group: int, ports: Iterable[int | tuple[int, int]]) -> None:
        """A port may come with the `egress_rid` of its copy."""
        group = number(group, _ID_BITS, "a multicast group")
        entry = {"multicast_group_id": group, "replicas": _replicas(ports)}
        change = "MODIFY" if group in self._pipeline.groups else "INSERT"
        self._write(change, packet_replication_engine_entry={"multicast_group_entry": entry})

    @_checked
    def set_clone_session(self, session: int, ports: Iterable[int | tuple[int, int]]) -> None:
        session = number(session, _ID_BITS, "a clone session")
        entry = {"session_id": session, "replicas": _replicas(ports)}
        change = "MODIFY" if session in self._pipeline.sessions else "INSERT"
        self._write(change, packet_replication_engine_entry={"clone_session_entry": entry})

    @_checked
    def set_meter(
        self, name: str, index: int | None, committed: tuple[float, int], peak: tuple[float, int]
    ) -> None:
        """Each is a rate a second and a burst, in the meter's unit. None sets every cell.

        A direct meter's index counts its table's entries, in the order of their adding.
        """
        info = declared("meter", name, [*self.p4info.meters, *self.p4info.direct_meters])
        if not 0 <= committed[0] <= peak[0] < 2**62:
            raise ValueError("a meter's committed rate must be from 0 up to its peak rate")
        cburst, pburst = (number(each[1], 32, "a burst") for each in (committed, peak))
        for kind, entry in self._cells("meter", info, index):
            cell = self._device.written_cell(p4r.Update.MODIFY, kind, entry)
            cell.set_meter_config(p4r.MeterConfig())
            cell.set_rates((committed[0], cburst), (peak[0], pburst))

    @_checked
    def counter(self, name: str, index: int = 0) -> Count:
        """A direct counter's index counts its table's entries, in the order of their adding."""
        info = declared("counter", name, [*self.p4info.counters, *self.p4info.direct_counters])
        [(_, cell)] = self._cells("counter", info, number(index, 63, "an index"))
        return Count(cell.data.packet_count, cell.data.byte_count)

    @_checked
    def register(self, name: str, index: int = 0) -> int:
        name, array = self._register(name)
        offset = _index(name, index, array.size) * array.cell_bytes
        cell = self._pipeline.registers[name].bytes(offset, array.cell_bytes)
        return int.from_bytes(cell, "little")

    @_checked
    def set_register(self, name: str, index: int | None, value: int) -> None:
        """None sets every cell."""
        name, array = self._register(name)
        value = number(value, array.declaration["bitwidth"], f"the register {name}")
        for each in range(array.size) if index is None else [_index(name, index, array.size)]:
            cells = self._pipeline.registers[name]
            cells.set_wide(each * array.cell_bytes, array.cell_bytes, value)

    @_checked
    def packet_out(
        self, packet: SupportsBytes | bytes, metadata: Mapping[str, int] | None = None
    ) -> None:
        """Send a packet in by the CPU port, behind any `packet_out` header with these fields."""
        fields = self._headers.get("packet_out", ())
        given = by_name("field", "packet_out", fields, metadata or {})
        message = p4r.PacketOut(payload=checked_frame(packet))
        for each in (each for each in fields if each.name in given):
            value = number(given[each.name], each.bitwidth, f"the field {each.name}")
            message.metadata.add(metadata_id=each.id, value=encode(value))
        checked_frame(self._device.packet_out(message))
        self._switch.packet_out(self._device, message)

    def _write_entry(
        self, change: str, table: str, match: Values, action: str, values: Values, priority: int
    ) -> None:
        info = declared("table", table, self.p4info.tables)
        if info.implementation_id:
            raise ValueError(f"{info.preamble.name} has an action profile, which cannot be filled")
        entry = table_key(info, match, priority)
        entry.action.action.CopyFrom(action_of(self.p4info, info, action, values))
        self._write(change, table_entry=entry)

    def _write(self, change: Any, **entity: Any) -> None:
        self._device.write(p4r.Update(type=change, entity=p4r.Entity(**entity)))

    def _cells(self, what: str, info: Any, index: int | None) -> list[tuple[str, Any]]:
        """A counter's or a meter's entries, each with the name that it has in an Entity."""
        wanted: dict[str, Any]
        if is_direct := hasattr(info, "direct_table_id"):
            kind, wanted = (
                f"direct_{what}_entry",
                {"table_entry": {"table_id": info.direct_table_id}},
            )
        else:
            kind, wanted = f"{what}_entry", {f"{what}_id": info.preamble.id}
            if index is not None:
                wanted["index"] = {"index": _index(info.preamble.name, index, info.size)}
        entity: dict[str, Any] = {kind: wanted}
        cells = [(kind, getattr(each, kind)) for each in self._device.read(p4r.Entity(**entity))]
        if is_direct and index is not None:
            return [cells[_index(info.preamble.name, index, len(cells))]]
        return cells

    def _register(self, name: str) -> Any:
        return named("register", name, self._pipeline.layout.registers.items(), lambda e: e[0])

    def _note_digest(self, name: str, values: list[int]) -> None:
        specs = (e.type_spec.struct.name for e in self.p4info.digests if e.preamble.name == name)
        struct = self.p4info.type_info.structs.get(next(specs, ""))
        names = [each.name for each in struct.members] if struct else []
        keys: Iterable[str | int] = names if len(names) == len(values) else range(len(values))
        fields = dict(zip(keys, values, strict=True))
        self.counts["digests"] += 1
        self.digests.append(Digest(self._pipeline.clock() / 1e9, name, fields))

    def _note_message(self, message: p4r.StreamMessageResponse) -> None:
        if message.HasField("packet"):
            names = {each.id: each.name for each in self._headers.get("packet_in", ())}
            packet, now_s = message.packet, self._pipeline.clock() / 1e9
            metadata = {names[e.metadata_id]: int.from_bytes(e.value) for e in packet.metadata}
            self.counts["packet_ins"] += 1
            self.packet_ins.append(PacketIn(now_s, metadata, packet.payload))


def _index(name: str, index: object, size: int) -> int:
    if (found := number(index, 63, "an index")) >= size:
        raise ValueError(f"{name} has {size:,} cells, and so no index {found}")
    return found


def _replicas(ports: Iterable[int | tuple[int, int]]) -> list[dict[str, int]]:
    pairs = (each if isinstance(each, tuple) else (each, 0) for each in ports)
    return [
        {
            "egress_port": number(port, _PORT_BITS, "a port"),
            "instance": number(instance, _ID_BITS, "an instance"),
        }
        for port, instance in pairs
    ]

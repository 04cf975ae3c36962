"""One switch of a P4Network, as its controller sees it."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial, wraps
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, SupportsBytes, TypeVar

from finsy.proto import p4r

from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.limits import LONGEST_FRAME
from data_plane.switch.compiler.abi import Features
from data_plane.switch.compiler.errors import Unsupported
from data_plane.switch.p4runtime.arbitration import Client
from data_plane.switch.p4runtime.values import Refusal, encode
from data_plane.switch.pipeline import Crc, Replicas
from p4steer.own_p4.agenda import Agenda, checked_callback
from p4steer.own_p4.entries import (
    Values,
    action_of,
    by_name,
    declared,
    named,
    number,
    shown,
    shown_match,
    table_key,
)
from p4steer.own_p4.programs import OwnProgram
from p4steer_base.errors import InputError, warn
from p4steer_base.phrases import counted
from topologies.wiring import ETHERNET_BYTES

if TYPE_CHECKING:
    from pandas import DataFrame

    from data_plane.simulator.network import SimulatedNetwork

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MOST_KEPT = 1_000_000
"""Of a host's packets, and of a switch's digests and packet-ins, the latest so many are kept."""
_PORT_BITS, _ID_BITS, _SESSION_BITS = 9, 16, 15
_BMV2_DEPTH, _FIRST = 64, itemgetter(0)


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
    """A name may leave out its control, as `ipv4_lpm` does.

    A value is a number, or a MAC or IP address. A prefix is "10.0.1.0/24", a ternary value
    "0x10&&&0xf0" and a range "80->90", or each of these a pair. A write takes effect at once, but
    one from a callback only after the network's `controller_delay_ms`.
    """

    def __init__(
        self,
        network: "SimulatedNetwork",
        name: str,
        program: OwnProgram,
        queues: int,
        agenda: Agenda,
    ) -> None:
        """Each of its ports has so many priority `queues`."""
        self.name, self.program, self.p4info = name, program.path, program.config.p4info
        self._network, self._agenda, self._queues = network, agenda, queues
        self._switch = switch = network.switches[name]
        try:
            self._device = switch.prepare(program.config, Features(queues, keeps_lookups=True))
        except Unsupported as error:
            raise InputError(f"{program.path}: {error}") from None
        self.pipeline = self._device.pipeline
        self.table_names = {each.preamble.name for each in self.p4info.tables}
        self.digests: deque[Digest] = deque(maxlen=MOST_KEPT)
        """Every digest that the program has made, repeats too."""
        self.packet_ins: deque[PacketIn] = deque(maxlen=MOST_KEPT)
        """What has left by the CPU port."""
        self.counts = {"digests": 0, "packet_ins": 0}
        self._callbacks: dict[str, list[Callable[[Any], object]]] = {e: [] for e in self.counts}
        self._headers = {
            e.preamble.name: e.metadata for e in self.p4info.controller_packet_metadata
        }
        self.pipeline.on_digest = self._note_digest
        switch.commit(self._device)
        switch.arbiter.bid(Client(self._note_message), 1)

    def on_packet_in(self, callback: Callable[[PacketIn], object]) -> None:
        """Call this with each packet that leaves by the CPU port, at that virtual time."""
        self._callbacks["packet_ins"].append(checked_callback(callback))

    def on_digest(self, callback: Callable[[Digest], object]) -> None:
        """Call this with each digest, repeats too, at the virtual time that it is made."""
        self._callbacks["digests"].append(checked_callback(callback))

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
        self.write("DELETE", table_entry=table_key(self._table(table), match, priority))

    @_checked
    def clear_table(self, table: str) -> None:
        wanted = p4r.Entity(table_entry=p4r.TableEntry(table_id=self._table(table).preamble.id))

        def clear() -> None:
            for entity in list(self._device.read(wanted)):
                self._device.write(p4r.Update(type=p4r.Update.DELETE, entity=entity))

        self._apply(clear)

    @_checked
    def entries(self, table: str) -> "DataFrame":
        """A row for each entry. `packets` and `bytes` are its direct counter's, if it has one."""
        from pandas import DataFrame

        info, rows = self._table(table), []
        access = self._device.tables[info.preamble.id]
        own = self.pipeline.tables[info.preamble.name]
        for match, entry in own.entries.items():
            keys = {each.name: shown_match(each, match) for each in own.layout.keys}
            if access.profile:
                action, values = " ".join(str(access.profile.action_of(entry)).split()), {}
            else:
                chosen = own.layout.actions[entry.action]
                pairs = zip(chosen["runtime_data"], entry.data, strict=True)
                action = chosen["name"]
                values = {e["name"]: shown(e["name"], e["bitwidth"], value) for e, value in pairs}
            data = access.counter(entry).counted() if access.has_counter else None
            counts = (data.packet_count, data.byte_count) if data else (None, None)
            rows.append((keys, match.priority, action, values, *counts))
        return DataFrame(
            rows, columns=["match", "priority", "action", "parameters", *Count._fields]
        )

    @_checked
    def set_default(
        self, table: str, action: str | p4r.TableAction | None, parameters: Values = ()
    ) -> None:
        """With None, the table has the program's own default action again.

        A table with an action profile takes P4Runtime's TableAction, with a member or a group.
        """
        info = self._table(table)
        if isinstance(action, p4r.TableAction) or (action is None and info.implementation_id):
            self._apply(partial(self._device.tables[info.preamble.id].set_indirect_default, action))
            return
        entry = p4r.TableEntry(table_id=info.preamble.id, is_default_action=True)
        if action is not None:
            entry.action.action.CopyFrom(action_of(self.p4info, info, action, parameters))
        self.write("MODIFY", table_entry=entry)

    @_checked
    def set_multicast_group(self, group: int, ports: Iterable[int | tuple[int, int]]) -> None:
        """A port may come with the `egress_rid` of its copy."""
        if not (group := number(group, _ID_BITS, "a multicast group")):
            raise ValueError("a multicast group's id must be 1 or more")
        self._set_replicas(self.pipeline.groups, group, ports)

    @_checked
    def set_clone_session(self, session: int, ports: Iterable[int | tuple[int, int]]) -> None:
        session = number(session, _SESSION_BITS, "a clone session")
        self._set_replicas(self.pipeline.sessions, session, ports)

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
        rates = [(each[0], number(each[1], 32, "a burst")) for each in (committed, peak)]

        def configure() -> None:
            for kind, entry in self._cells("meter", info, index):
                cell = self._device.written_cell(p4r.Update.MODIFY, kind, entry)
                cell.set_meter_config(p4r.MeterConfig())
                cell.set_rates(*rates)

        self._apply(configure)

    @_checked
    def set_queue_rate(
        self, packets_a_second: int, port: int | None = None, priority: int | None = None
    ) -> None:
        """Space out a queue's packets; 0 lifts the limit. None is every port, or every priority.

        Unless its depth has been set, the queue then holds 64 packets, as BMv2's does.
        """
        rate = number(packets_a_second, 40, "a rate")

        def limit(queue: Any) -> None:
            queue.gap_ps = round(PS_A_SECOND / rate) if rate else 0
            if rate and queue.depth < 0:
                queue.depth = _BMV2_DEPTH

        self._set_queues(port, priority, limit)

    @_checked
    def set_queue_depth(
        self, packets: int, port: int | None = None, priority: int | None = None
    ) -> None:
        """Let so many packets wait, whatever their bytes. None is every port, or every priority."""
        depth = number(packets, 32, "a depth")
        self._set_queues(port, priority, lambda queue: setattr(queue, "depth", depth))

    @_checked
    def set_crc(
        self,
        name: str,
        polynomial: int,
        start: int,
        xor: int,
        reflects_in: bool,
        reflects_out: bool,
    ) -> None:
        """Set up a crc16_custom or crc32_custom hash. p4c names them calc, calc_0 and so on."""
        name, (_, bits) = named("custom CRC", name, self.pipeline.layout.crcs.items(), _FIRST)
        a, b, c = (number(e, bits, "a parameter of this CRC") for e in (polynomial, start, xor))
        crc = Crc(a, b, c, bool(reflects_in), bool(reflects_out))
        self._apply(partial(self.pipeline.set_crc, name, crc))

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
        cell = self.pipeline.registers[name].bytes(offset, array.cell_bytes)
        return int.from_bytes(cell, "little")

    @_checked
    def set_register(self, name: str, index: int | None, value: int) -> None:
        """None sets every cell."""
        name, array = self._register(name)
        value = number(value, array.declaration["bitwidth"], f"the register {name}", True)
        indices = range(array.size) if index is None else [_index(name, index, array.size)]

        def fill() -> None:
            for each in indices:
                cells = self.pipeline.registers[name]
                cells.set_wide(each * array.cell_bytes, array.cell_bytes, value)

        self._apply(fill)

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
        header = checked_frame(self._device.packet_io.packet_out(message)).removesuffix(
            message.payload
        )
        sending = partial(self._switch.packet_out, header, message.payload)
        self._agenda.write(sending, is_packet=True)

    @_checked
    def write(self, change: Any, **entity: Any) -> None:
        """Any update of P4Runtime: "INSERT", "MODIFY" or "DELETE", and the field of its Entity."""
        self._apply(
            partial(self._device.write, p4r.Update(type=change, entity=p4r.Entity(**entity)))
        )

    def _apply(self, work: Callable[[], object]) -> None:
        self._agenda.write(_checked(work))

    def _table(self, name: str) -> Any:
        return declared("table", name, self.p4info.tables)

    def _write_entry(
        self, change: str, table: str, match: Values, action: str, values: Values, priority: int
    ) -> None:
        entry = table_key(info := self._table(table), match, priority)
        chosen = action_of(self.p4info, info, action, values)
        if info.implementation_id:
            entry.action.action_profile_action_set.action_profile_actions.add(
                action=chosen, weight=1
            )
        else:
            entry.action.action.CopyFrom(chosen)
        self.write(change, table_entry=entry)

    def _set_replicas(
        self, known: dict[int, Replicas], key: int, ports: Iterable[int | tuple[int, int]]
    ) -> None:
        """Not by P4Runtime, which lacks the session 0 of BMv2's command line."""
        replicas = [
            (number(port, _PORT_BITS, "a port"), number(instance, _ID_BITS, "an instance"))
            for port, instance in (each if isinstance(each, tuple) else (each, 0) for each in ports)
        ]

        def replace() -> None:
            known[key] = replicas
            self.pipeline.on_replicas(known, key)

        self._apply(replace)

    def _set_queues(self, port: object, priority: object, change: Callable[[Any], object]) -> None:
        links = enumerate(self._network.cabling.links)
        queues = {each.start.number: at for at, each in links if each.start.node == self.name}
        if port is not None and (port := number(port, _PORT_BITS, "a port")) not in queues:
            warn(f"port {port} of {self.name} has no link, and so no queue to set")
        if priority is not None and (priority := number(priority, 8, "a priority")) >= self._queues:
            raise ValueError(
                f"a port of {self.name} has {counted(self._queues, 'queue')}, and so no priority "
                f"{priority}; see --priority-queues"
            )

        def configure() -> None:
            for at in (at for own, at in queues.items() if port in (None, own)):
                for level, each in enumerate(self._network.classes_of(at, self._queues)):
                    if priority in (None, level):
                        change(each)

        self._apply(configure)

    def _cells(self, what: str, info: Any, index: int | None) -> list[tuple[str, Any]]:
        """A counter's or a meter's entries, each with the name that it has in an Entity."""
        wanted: dict[str, Any]
        if is_direct := hasattr(info, "direct_table_id"):
            kind = f"direct_{what}_entry"
            wanted = {"table_entry": {"table_id": info.direct_table_id}}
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
        return named("register", name, self.pipeline.layout.registers.items(), _FIRST)

    def _note_digest(self, name: str, values: list[int]) -> None:
        specs = (e.type_spec.struct.name for e in self.p4info.digests if e.preamble.name == name)
        struct = self.p4info.type_info.structs.get(next(specs, ""))
        names = [each.name for each in struct.members] if struct else []
        keys: Iterable[str | int] = names if len(names) == len(values) else range(len(values))
        fields = dict(zip(keys, values, strict=True))
        self._note("digests", Digest(self.pipeline.clock() / 1e9, name, fields))

    def _note_message(self, message: p4r.StreamMessageResponse) -> None:
        if message.HasField("packet"):
            names = {each.id: each.name for each in self._headers.get("packet_in", ())}
            packet, now_s = message.packet, self.pipeline.clock() / 1e9
            metadata = {names[e.metadata_id]: int.from_bytes(e.value) for e in packet.metadata}
            self._note("packet_ins", PacketIn(now_s, metadata, packet.payload))

    def _note(self, kind: str, message: Digest | PacketIn) -> None:
        self.counts[kind] += 1
        getattr(self, kind).append(message)
        for callback in self._callbacks[kind]:
            self._agenda.tell(callback, message)


def _index(name: str, index: object, size: int) -> int:
    if (found := number(index, 63, "an index")) >= size:
        raise ValueError(f"{name} has {size:,} cells, and so no index {found}")
    return found

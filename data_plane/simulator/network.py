"""A simulated network. Python builds it, and does what the event loop hands back."""

import ctypes
import random
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Hashable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_plane.child import Task
from data_plane.errors import Runaway
from data_plane.simulator import engine, heap, records
from data_plane.simulator.buffers import Buffers, Tag, too_many
from data_plane.simulator.cabling import HOST_PORT, Cabling, Port
from data_plane.simulator.captures import Captures
from data_plane.simulator.channel import MemoryConnection
from data_plane.simulator.clock import PS_A_SECOND, RESOLUTION_PS, VirtualLoop
from data_plane.simulator.cpu_ports import CpuPorts
from data_plane.simulator.disciplines import DISCIPLINES
from data_plane.simulator.limits import LONGEST_FRAME, MOST_COPIES, MOST_LINKS
from data_plane.simulator.offers import HostSettings
from data_plane.simulator.records import (
    FRAME_BYTES,
    NEVER,
    UNPLUGGED,
    UNTRACKED,
)
from data_plane.simulator.source_table import SourceTable
from data_plane.simulator.stays import StayLog
from data_plane.switch.compiler import abi
from data_plane.switch.compiler.abi import Packet
from data_plane.switch.compiler.layout import Layout
from data_plane.switch.memory import Block
from data_plane.switch.p4runtime.device import Device
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import invalid
from data_plane.switch.pipeline import Replicas
from data_plane.switch.switch import EmbeddedSwitch
from topologies.endpoints import Endpoint
from topologies.outage import Part

if TYPE_CHECKING:
    from data_plane.simulator.tcp.transfers import Transfers

Ends = tuple[str, str]

# In the record of a host with a link, this port leads to the host itself.
_HOST_SIDE = HOST_PORT + 1
# So that a progress bar moves, and Ctrl-C is seen, many times a second.
_EVENTS_A_TURN = 1 << 20
_NO_TAG = Tag()


class SimulatedNetwork:
    """Its queues are the cabling's links, and then its middleboxes."""

    def __init__(self, cabling: Cabling, loop: VirtualLoop, seed: int, folder: Path | None) -> None:
        """With a `folder`, every link is captured there."""
        self.cabling, self.loop = cabling, loop
        self.links = [(each.start.node, each.end.node) for each in cabling.links]
        self.middleboxes = [each.start.node for each in cabling.middleboxes]
        self.queues = records.new_records(records.Queue, len(self.links) + len(self.middleboxes))
        names = [*cabling.cpu_ports, *(h for h, port in cabling.hosts.items() if not port)]
        self.nodes = dict(zip(names, records.new_records(records.Switch, len(names)), strict=True))
        """The records of the switches, and of the hosts that have links."""
        self.entrances = {h: port or Port(h, HOST_PORT) for h, port in cabling.hosts.items()}
        """Where each host's frames enter the network."""
        self.world = records.World(
            queues=ctypes.addressof(self.queues),
            queue_count=len(self.queues),
            longest_frame=LONGEST_FRAME,
            now_ps=loop.now_ps,
            tcp_due_ps=NEVER,
        )
        self.world.address = self._address = ctypes.addressof(self.world)
        self.sources = SourceTable(self.world)
        self._buffers = Buffers(self.world, self.sources)
        self._workspaces: dict[Layout, Block] = {}
        """One for each program. With one for each switch, few would stay in the cache."""
        self.microflows_used = Counter[Hashable]()
        """How many each series of offers has opened."""
        self.left_running: object = None
        """The sources that the next ones take over from, if traffic never pauses."""
        self.tcp: Transfers | None = None
        self.stays: StayLog | None = None
        self.cpu_ports = CpuPorts(self.world, self.sources)
        self.hand_off: Callable[[str, bytes], Sequence[bytes] | None] = lambda switch, frame: None
        """Gives what a switch's attached middlebox makes of a frame, or None if it has failed."""
        self.on_arrival: Callable[[str, bytes], object] = lambda host, frame: None
        """Gets each frame that reaches a host, and is from none of the `sources`."""
        self.on_step: Callable[[str, int, int], object] = lambda switch, address, outcome: None
        """Gets a followed frame each time that it comes out of a pipeline."""
        self.on_end: Callable[[int, int, int], object] = lambda fate, at, address: None
        """Gets a followed frame as it ends at a node or a queue, and each loss to be explained."""
        self._host_at = {port or Port(h, _HOST_SIDE): h for h, port in cabling.hosts.items()}
        self.child = Task("the network", loop.create_future())
        """Ends with the error that has stopped the network."""
        self.switches = {name: _Switch(self, name, seed) for name in cabling.cpu_ports}
        self.services = {name: Service(each) for name, each in self.switches.items()}
        self._node_at = {ctypes.addressof(record): name for name, record in self.nodes.items()}
        self._connections: dict[str, list[MemoryConnection]] = defaultdict(list)
        self._events: np.ndarray = np.empty(0, np.dtype(records.Event))
        self._classes: dict[int, Sequence[records.TrafficClass]] = {}
        self._captures = Captures(self.world, folder)
        self._handlers = {
            engine.UNSETTLED: self._settle,
            engine.HANDOFF: self._hand_off,
            engine.DELIVERY: self._deliver,
            engine.NO_BUFFER_FOR_COPIES: self._copy_again,
            engine.RUNAWAY: self._stop_runaway,
        }
        self._cable(seed)
        self.schedule_sources(range(0), {})

    @property
    def next_event_ps(self) -> int:
        """NEVER if no frame is under way, and no compiled host has one to send."""
        world = self.world
        first_ps = min(self._events["time_ps"][0], world.tcp_due_ps)
        return int(world.now_ps if world.pending or world.out_bytes else first_ps)

    def endpoint(self, switch: str) -> Endpoint:
        return Endpoint(switch, "memory", self.switches[switch].device_id)

    @asynccontextmanager
    async def connect(
        self, endpoint: Endpoint, delay_s: Callable[[], float]
    ) -> AsyncIterator[MemoryConnection]:
        if self.switches[endpoint.id].is_dead:
            raise ConnectionRefusedError("it has stopped")
        connection = MemoryConnection(
            self.services[endpoint.id],
            delay_s,
            self.switches[endpoint.id].on_election,
            self.send_packet_outs,
        )
        self._connections[endpoint.id].append(connection)
        try:
            yield connection
        finally:
            connection.close()
            with suppress(ValueError):  # The switch has died.
                self._connections[endpoint.id].remove(connection)

    async def fail(self, part: Part) -> None:
        """Cut a link, which loses the frames on it too, or kill a switch."""
        self.send_packet_outs()
        if part.kind == "link":
            self._set_link(part, is_down=True)
        else:
            self.switches[part.ids[0]].kill()
            for connection in self._connections.pop(part.ids[0], ()):
                connection.break_off()

    async def repair(self, part: Part) -> None:
        """Join a link again, or start a switch with no program."""
        self.send_packet_outs()
        if part.kind == "link":
            self._set_link(part, is_down=False)
        else:
            self.switches[part.ids[0]].is_dead = False

    def _set_link(self, part: Part, is_down: bool) -> None:
        a, b = part.ids
        for ends in ((a, b), (b, a)):
            self.queues[self.links.index(ends)].is_down = is_down

    def classes_of(self, number: int, count: int) -> Sequence[records.TrafficClass]:
        """Give the queue of this number so many priorities, unless it has them, and return them."""
        if number not in self._classes:
            queue, classes = self.queues[number], records.new_records(records.TrafficClass, count)
            for name in ("waiting", "waiting_bytes", "waiting_head", "waiting_tail"):
                setattr(classes[0], name, int(getattr(queue, name)))
            records.as_array(classes)["depth"], self._classes[number] = -1, classes
            queue.classes, queue.class_count = ctypes.addressof(classes), count
            queue.discipline = DISCIPLINES.index("priority")
        return self._classes[number]

    async def captures(self) -> dict[Ends, Path]:
        """The capture so far of each direction of each switch link that has carried frames."""
        return {self.links[number]: path for number, path in self.capture_files().items()}

    def capture_files(self) -> dict[int, Path]:
        """The same, by their queues' numbers."""
        return self._captures.files()

    def prepare_for(self, sources: range, intercepts: bool) -> None:
        """These records have a new owner, which may want to see each frame that reaches a host."""
        is_alone = len(self.sources.owners) == 1
        if is_alone:
            self.tcp, self.world.tcp_due_ps = None, NEVER
        self.world.intercepts = intercepts or (self.world.intercepts and not is_alone)
        self.schedule_sources(sources, {})

    def log_stays(self) -> None:
        self.stays = self.stays or StayLog(self.world, _EVENTS_A_TURN)

    def start_tcp(self, settings: HostSettings) -> "Transfers":
        from data_plane.simulator.tcp.transfers import (
            Transfers,  # Only TCP needs its compiled code.
        )

        self.tcp = self.tcp or Transfers(self.world, self.sources, settings)
        self.tcp.request_s, self.cpu_ports.on_request = settings.request_s, self._note_request
        return self.tcp

    def schedule_sources(self, sources: range, times_ps: Mapping[int, int]) -> None:
        """Give some of these sources their next event, and the rest none. Sorted, it is a heap."""
        first = 2 * len(self.queues)
        old = self._events[: self.world.event_count]
        new = np.zeros(len(times_ps), old.dtype)
        new["time_ps"], new["subject"] = list(times_ps.values()), [first + n for n in times_ps]
        numbers = old["subject"] - first
        is_kept = (numbers < sources.start) | (numbers >= sources.stop)
        events = np.sort(
            np.concatenate([old[is_kept & (numbers < len(self.sources.records))], new])
        )
        # The heap starts at the last place of a row, so that each event's children fill one.
        room = first + len(self.sources.records) + 2 * heap.CHILDREN
        self._events = records.as_array(records.new_records(records.Event, room))[
            heap.CHILDREN - 1 :
        ]
        self._events["time_ps"] = NEVER
        self._events[: len(events)] = events
        self.world.events, self.world.event_count = self._events.ctypes.data, len(events)

    def advance(self, until_ps: int) -> None:
        """For the loop. A network that has stopped lets the time pass."""
        if self.child.has_ended:
            self.loop.skip_to(until_ps)
            return
        if self.stays:
            self.stays.make_room()
        self.world.defers_until_ps = until_ps - RESOLUTION_PS
        try:
            self._run(until_ps, _EVENTS_A_TURN)
        except Exception as error:  # noqa: BLE001 - whoever watches the network gets it
            self.stop(error)

    def send_packet_outs(self) -> None:
        """Take those that wait in the log through their switches, before anything there changes."""
        try:
            while self.world.out_bytes and not self.child.has_ended:
                self._run(0, 0)
        except Exception as error:  # noqa: BLE001 - whoever watches the network gets it
            self.stop(error)

    def load(self, switch: str, device: Device | None) -> None:
        """A frame in a queue may hold a program's state, which no other program can go on with."""
        record, world = self.nodes[switch], self.world
        if device is None:
            record.run = 0
            return
        pipeline = device.pipeline
        needed = FRAME_BYTES + pipeline.layout.state_bytes + abi.HEADROOM_BYTES + LONGEST_FRAME
        is_replacement = record.run not in (0, pipeline.code.address)
        if needed > world.buffer_bytes or is_replacement:
            if any(queue.wire_head or queue.waiting for queue in self.queues):
                raise invalid("the simulator cannot load another program while frames are queued")
            self._buffers.clear(needed)
        record.run, record.memory = pipeline.code.address, pipeline.memory.address
        pipeline.work_in(self._workspaces.setdefault(pipeline.layout, pipeline.workspace))

    def enter(self, switch: str, port: int, frame: bytes, tag: Tag = _NO_TAG) -> None:
        """Hand a frame to a switch now, or to a host's link.

        One of no source is followed if its tag has a number.
        """
        if len(frame) <= LONGEST_FRAME and not self.child.has_ended:
            self.world.originals += 1
            try:
                self._enter(switch, port, frame, tag)
            except Exception as error:  # noqa: BLE001 - whoever watches the network gets it
                self.stop(error)

    def stop(self, error: Exception) -> None:
        """End the network with this error, unless it has ended."""
        if self.child.has_ended:
            return
        if isinstance(error, MemoryError):
            count = self.sources.fields["in_network"].sum()
            error = too_many(f"this run is out of memory with {count:,}")
            self._buffers.clear()  # The run needs some to end.
        self.child.future.set_exception(error)

    def _enter(self, node: str, port: int, frame: bytes, tag: Tag) -> None:
        address = self._buffers.put(frame, tag, port)
        if tag.number > 0 if tag.source == UNTRACKED else tag.number < self.world.followed:
            packet_of(address).followed = abi.NOTED
        self._give_back(node, address, engine.RUN, UNPLUGGED)
        self._run(0, engine.ONE_FRAME)

    def _cable(self, seed: int) -> None:
        cabling, nodes = self.cabling, self.nodes
        cells = records.new_records(ctypes.c_int32, records.PORTS * len(nodes))
        self._ports = ports = records.as_array(cells).reshape(records.PORTS, len(nodes)).T
        ports[:], self.world.port_stride = UNPLUGGED, ports.strides[1]
        for number, (name, record) in enumerate(nodes.items()):
            record.number, record.ports = number, ports[number].ctypes.data
            record.is_host = name not in cabling.cpu_ports
        for switch, port in cabling.cpu_ports.items():
            ports[nodes[switch].number, port] = records.CONTROLLER
        for number, (node, port) in enumerate(self._host_at):
            ports[nodes[node].number, port] = records.FIRST_HOST - number
        for switch, port in cabling.attachments.items():
            ports[nodes[switch].number, port] = records.ATTACHED
        seeds = Counter[str]()
        for number, each in enumerate([*cabling.links, *cabling.middleboxes]):
            queue, a, b = self.queues[number], nodes[each.start.node], nodes[each.end.node]
            queue.number = ports[a.number, each.start.number] = number
            queue.from_switch, queue.to_switch = ctypes.addressof(a), ctypes.addressof(b)
            queue.to_port = _HOST_SIDE if b.is_host else each.end.number
            queue.ps_a_byte = 8 * PS_A_SECOND / (each.mbps * 1e6)
            queue.bytes_a_ps, queue.room_bytes = 1 / queue.ps_a_byte, each.queue_bytes
            queue.delay_ps, queue.loss = round(each.delay_ms * 1e9), each.loss
            queue.is_middlebox, queue.is_lossy = number >= len(cabling.links), each.loss > 0
            queue.discipline = DISCIPLINES.index(each.discipline)
            if each.priorities > 1 or each.discipline == "priority":
                self.classes_of(number, each.priorities)
            if each.loss:
                name = f"{seed}/{each.start.node}/{each.end.node}"
                queue.random = random.Random(name + "'" * seeds[name]).getrandbits(64)
                seeds[name] += 1  # Parallel links lose different frames.

    def _run(self, until_ps: int, most_events: int) -> None:
        self._handle(engine.advance(self._address, until_ps, most_events))
        while self.world.frame:  # Python has given one back.
            self._handle(engine.advance(self._address, 0, engine.ONE_FRAME))

    def _handle(self, reason: int) -> None:
        world = self.world
        self.loop.now_ps = world.now_ps
        if reason == engine.ENDED:
            fate, world.fate = world.fate, 0
            self.on_end(fate, world.ended_at, world.ended)
        if world.in_bytes:
            self._tell_controllers(reason == engine.PACKET_IN)
        if reason >= engine.UNSETTLED:
            address, world.frame = world.frame, 0
            self._handlers[reason](self._node_at[world.switch], address)
        elif reason == engine.NO_BUFFER:
            self._buffers.add()
        elif reason == engine.HOSTS_FULL and self.tcp:
            self.tcp.add_room()
        elif reason == engine.CAPTURE_FULL:
            self._captures.flush()

    def _tell_controllers(self, is_urgent: bool) -> None:
        """If `is_urgent`, the last packet-in has stopped the event loop."""
        found, last = self.cpu_ports.take_packet_ins()
        for address, packets in found.items():
            until_s = self.switches[self._node_at[address]].packets_in(packets)
            if is_urgent and address == last and until_s:
                self.cpu_ports.defer(address, until_s)

    def _note_request(self, switch: int, source: int, microflow: int) -> None:
        if self.tcp:
            self.tcp.note_request(self._node_at[switch], source, microflow)

    def _hand_off(self, node: str, address: int) -> None:
        data, tag = self._buffers.take(address)
        answers = self.hand_off(node, data)
        if answers is not None and not answers and tag.source != UNTRACKED:
            self.sources.counts_of(tag.source, tag.sent_ps).filtered += 1
            self.sources.count_in_step(tag.source, tag.sent_ps, "filtered")
        for each in answers or ():
            if len(each) <= LONGEST_FRAME:
                self._enter(node, self.cabling.attachments[node], each, tag)

    def _deliver(self, node: str, address: int) -> None:
        port = packet_of(address).out_port
        host, (data, tag) = self._host_at[Port(node, port)], self._buffers.take(address)
        if tag.source == UNTRACKED:
            if tag.number:
                self.on_end(records.ARRIVED, self.nodes[node].number, address)
            self.world.unrecognised += 1
            self.on_arrival(host, data)
        elif checked := self.sources.owner_of(tag.source).intercept(host, data, tag):
            packet_of(address := self._buffers.put(checked, tag)).out_port = port
            self._give_back(node, address, engine.RECEIVE, UNPLUGGED)

    def _settle(self, node: str, address: int) -> None:
        """Faults, digests, log messages and followed frames go through Python."""
        switch, world = self.switches[node], self.world
        assert switch.device is not None
        with switch.stopping_on_fault():
            outcome = switch.device.pipeline.report(packet_of(address), world.outcome)
        if packet_of(address).followed:
            self.on_step(node, address, outcome)
        self._give_back(node, address, outcome, world.queue)

    def _copy_again(self, node: str, address: int) -> None:
        self._buffers.add()
        self._give_back(node, address, self.world.outcome, self.world.queue)

    def _stop_runaway(self, node: str, address: int) -> None:
        if records.Frame.from_address(address).links > MOST_LINKS:
            cause = f"a packet has crossed over {MOST_LINKS} links, so it is taken to loop"
        elif self.world.copies > MOST_COPIES * self.world.originals:
            cause = f"there are over {MOST_COPIES:,} copies for each packet sent, so they flood"
        else:
            cause = (
                f"a packet was recirculated, resubmitted or cloned {abi.MAX_PASSES:,} times, "
                "so it is taken to loop"
            )
        when = f"{self.world.now_ps / PS_A_SECOND:.6g} s"
        raise Runaway(f"stopped at {node} after {when}: {cause} for ever")

    def _give_back(self, node: str, address: int, outcome: int, served: int) -> None:
        world = self.world
        world.switch = ctypes.addressof(self.nodes[node])
        world.frame, world.outcome, world.queue = address, outcome, served


class _Switch(EmbeddedSwitch):
    """The event loop runs its pipeline, so Python's part is the P4Runtime side."""

    def __init__(self, network: SimulatedNetwork, name: str, seed: int) -> None:
        world, cpu_port = network.world, network.cabling.cpu_ports[name]
        device_id = list(network.nodes).index(name) + 1
        super().__init__(name, device_id, cpu_port, lambda: int(world.now_ps) // 1000, seed)
        self._replicas: dict[int, np.ndarray] = {}
        self._replica_lists: Block | None = None
        self._network = network
        self._address, self._primary = ctypes.addressof(network.nodes[name]), self.arbiter.primary

    def on_election(self) -> None:
        if self.arbiter.primary is not self._primary:
            self._primary = self.arbiter.primary
            self._network.cpu_ports.lose_primary(self._address)

    def commit(self, device: Device | None) -> None:
        self._network.load(self.name, device)
        super().commit(device)
        self._network.nodes[self.name].replicas, self._replica_lists, self._replicas = 0, None, {}
        if device:
            self._network.cpu_ports.reset(self._address, device.packet_io.in_header_bytes)
            device.pipeline.on_replicas = self._list_replicas
            for known in (device.pipeline.groups, device.pipeline.sessions):
                for number in known:
                    self._list_replicas(known, number)

    def _list_replicas(self, known: dict[int, Replicas], number: int) -> None:
        """Put a multicast group or a clone session where the event loop reads it."""
        assert self.device is not None
        lists = self._replica_lists = self._replica_lists or Block(records.REPLICA_LISTS * abi.WORD)
        place = number + records.FIRST_SESSION * (known is self.device.pipeline.sessions)
        pairs = known.get(number, [])
        self._replicas[place] = np.array([len(pairs), *(n for e in pairs for n in e)], np.int64)
        lists[place * abi.WORD] = self._replicas[place].ctypes.data
        self._network.nodes[self.name].replicas = lists.address

    def packets_in(self, packets: Sequence[tuple[bytes, bytes]]) -> float:
        """Hand over headers and payloads. Says until when more like the last need no action."""
        assert self.device is not None
        if (primary := self.arbiter.primary) and primary.take_packets:
            head = self.device.packet_io.in_head
            return primary.take_packets([(head(header), payload) for header, payload in packets])
        for header, payload in packets:
            self.tell_primary(self.device.packet_io.packet_in(header + payload))
        return 0.0

    def packets_out(self, packets: Sequence[tuple[bytes, bytes]]) -> None:
        network = self._network
        if not network.child.has_ended:
            flush = network.send_packet_outs
            network.cpu_ports.log_packet_outs(self._address, self.cpu_port, packets, flush)

    def packet_out(self, header: bytes, payload: bytes) -> None:
        self.packets_out([(header, payload)])
        self._network.send_packet_outs()


def packet_of(address: int) -> Packet:
    """The switch's part of the buffer at this address."""
    return Packet.from_address(address + FRAME_BYTES)

"""A simulated network. Python builds it, and does what the event loop hands back."""

import ctypes
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import numpy as np
from finsy.proto import p4r

from data_plane.child import Task
from data_plane.errors import SwitchFailed
from data_plane.pcap import FILE_HEADER
from data_plane.simulator import engine, records
from data_plane.simulator.channel import MemoryConnection
from data_plane.simulator.clock import PS_A_SECOND, VirtualLoop
from data_plane.simulator.limits import BUFFER_BYTES, MOST_FRAMES
from data_plane.simulator.records import FRAME_BYTES, NEVER, UNPLUGGED, UNTRACKED, Frame
from data_plane.switch.compiler import abi
from data_plane.switch.compiler.abi import Packet
from data_plane.switch.p4runtime.device import Device
from data_plane.switch.p4runtime.service import Service
from data_plane.switch.p4runtime.values import invalid
from data_plane.switch.pipeline import frame_of
from data_plane.switch.switch import EmbeddedSwitch
from topologies.endpoints import Endpoint
from topologies.outage import Part
from topologies.wiring import CPU_PORT, LINK_MTU, MIDDLEBOX_PORT, Wiring

Ends = tuple[str, str]
# Which of a source's frames a buffer holds: the first fields of a Frame.
Tag = tuple[int, int, int, int]
Intercept = Callable[[str, bytes, Tag], bytes | None]

_LONGEST_FRAME = LINK_MTU + 14
# So that a progress bar moves, and Ctrl-C is seen, many times a second.
_EVENTS_A_TURN = 1 << 20
_BUFFERS_A_BLOCK = 1024
_CAPTURE_BYTES = 1 << 25
_MOST_HELD = 1 << 20
_NO_TAG = (0, UNTRACKED, 0, 0)
_CAPTURED = struct.Struct("=I8xI")


class SimulatedNetwork:
    """Its queues are each direction of each link, in the topology's order, then the middleboxes."""

    def __init__(self, wiring: Wiring, loop: VirtualLoop, seed: int, folder: Path | None) -> None:
        """With a `folder`, every link is captured there."""
        self.wiring, self.loop, self._folder = wiring, loop, folder
        topology = wiring.topology
        self.links = list(topology.capacity_mbps)
        self.middleboxes = [each.id for each in topology.switches if each.middlebox]
        self.queues = (records.Queue * (len(self.links) + len(self.middleboxes)))()
        self.switch_records = (records.Switch * len(wiring.number))()
        self.world = records.World(
            queues=ctypes.addressof(self.queues),
            queue_count=len(self.queues),
            longest_frame=_LONGEST_FRAME,
            buffer_bytes=BUFFER_BYTES,
            now_ps=loop.now_ps,
        )
        self.hosts: object = None
        """Whatever owns the memory that the world's sources lie in."""
        self.held: dict[bytes, list[Tag]] = {}
        """The frames that are with a controller, by their bytes."""
        self.hand_off: Callable[[str, bytes], Sequence[bytes]] = lambda switch, frame: ()
        """Gives what a switch's attached middlebox makes of a frame."""
        self._intercept: Intercept = lambda host, frame, tag: frame
        self._host_at = {(host.switch, host.port): host.id for host in wiring.hosts.values()}
        self.child = Task("the network", loop.create_future())
        """Ends with the error that has stopped the network."""
        self.switches = {name: _Switch(self, name, seed) for name in wiring.number}
        self.services = {name: Service(each) for name, each in self.switches.items()}
        self._numbered = list(self.switches.values())
        self._connections: dict[str, list[MemoryConnection]] = defaultdict(list)
        self._events = np.empty((0, 2), np.int64)
        self._blocks: list[np.ndarray] = []
        self._captured: set[int] = set()
        self._capture = bytearray(_CAPTURE_BYTES + 2 * _LONGEST_FRAME if folder else 0)
        if folder:
            self.world.capture = ctypes.addressof(ctypes.c_char.from_buffer(self._capture))
            self.world.capture_room = _CAPTURE_BYTES
        self._handlers = {
            engine.PACKET_IN: self._packet_in,
            engine.UNSETTLED: self._settle,
            engine.HANDOFF: self._hand_off,
            engine.DELIVERY: self._deliver,
        }
        self._cable()
        self.schedule_sources([])

    def endpoint(self, switch: str) -> Endpoint:
        return Endpoint(switch, "memory", self.wiring.device_id(switch))

    @asynccontextmanager
    async def connect(
        self, endpoint: Endpoint, delay_s: Callable[[], float]
    ) -> AsyncIterator[MemoryConnection]:
        if self.switches[endpoint.id].is_dead:
            raise ConnectionRefusedError("it has stopped")
        connection = MemoryConnection(
            self.services[endpoint.id], delay_s, self.switches[endpoint.id].on_election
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
        if part.kind == "link":
            self._set_link(part, is_down=True)
        else:
            self.switches[part.ids[0]].kill()
            for connection in self._connections.pop(part.ids[0], ()):
                connection.break_off()

    async def repair(self, part: Part) -> None:
        """Join a link again, or start a switch with no program."""
        if part.kind == "link":
            self._set_link(part, is_down=False)
        else:
            self.switches[part.ids[0]].is_dead = False

    def _set_link(self, part: Part, is_down: bool) -> None:
        a, b = part.ids
        for ends in ((a, b), (b, a)):
            self.queues[self.links.index(ends)].is_down = is_down

    async def captures(self) -> dict[Ends, Path]:
        """The capture so far of each direction of each switch link that has carried frames."""
        self._write_captures()
        return {self.links[number]: self._capture_path(number) for number in sorted(self._captured)}

    def give_up(self, frames: Iterable[bytes]) -> None:
        """Note that these frames, if a controller has them, will not come back."""
        for sent_ps, number, _, _ in (tag for each in frames for tag in self.held.pop(each, ())):
            source = records.Source.from_address(self.world.sources + number * records.SOURCE_BYTES)
            source.last_vanished_ps = max(source.last_vanished_ps, sent_ps)

    def schedule_sources(self, times_ps: Sequence[int]) -> None:
        """Give each source its next event, in place of any that it had. A sorted list is a heap."""
        first = 2 * len(self.queues)
        events = [e for e in self._events[: self.world.event_count].tolist() if e[1] < first]
        events += ([time_ps, first + number] for number, time_ps in enumerate(times_ps))
        self._events = np.full((first + len(times_ps) + engine.CHILDREN + 1, 2), NEVER, np.int64)
        self._events[: len(events)] = np.array(sorted(events), np.int64).reshape(-1, 2)
        self.world.events, self.world.event_count = self._events.ctypes.data, len(events)

    def intercept_deliveries(self, intercept: Intercept | None) -> None:
        """It gets each frame that reaches a host, and gives the bytes to check, if any."""
        self.world.intercepts, self._intercept = bool(intercept), intercept or self._intercept

    def advance(self, until_ps: int) -> None:
        """For the loop. A network that has stopped lets the time pass."""
        if self.child.has_ended:
            self.loop.skip_to(until_ps)
            return
        with self._watching():
            self._run(until_ps, _EVENTS_A_TURN)

    def load(self, switch: str, device: Device | None) -> None:
        """A frame in a queue may hold a program's state, which no other program can go on with."""
        record, world = self.switch_records[self.wiring.number[switch]], self.world
        if device is None:
            record.run = 0
            return
        needed = (
            FRAME_BYTES + device.pipeline.layout.state_bytes + abi.HEADROOM_BYTES + _LONGEST_FRAME
        )
        is_replacement = record.run not in (0, device.pipeline.code.address)
        if needed > world.buffer_bytes or is_replacement:
            if any(queue.wire_head or queue.waiting for queue in self.queues):
                raise invalid("the simulator cannot load another program while frames are queued")
            world.buffer_bytes, world.free = max(world.buffer_bytes, needed + -needed % 128 + 64), 0
            self._blocks.clear()
        record.run, record.memory = device.pipeline.code.address, device.pipeline.memory.address

    def enter(self, switch: str, port: int, frame: bytes, tag: Tag = _NO_TAG) -> None:
        """Hand a frame to a switch now."""
        if len(frame) <= _LONGEST_FRAME and not self.child.has_ended:
            with self._watching():
                self._enter(switch, port, frame, tag)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001 - whoever watches the network gets it
            self.child.future.set_exception(error)

    def _enter(self, switch: str, port: int, frame: bytes, tag: Tag) -> None:
        packet = _packet_at(address := self._filled(frame, tag))
        packet.stage, packet.port = abi.ARRIVAL, port
        self._give_back(self.wiring.number[switch], address, engine.RUN, UNPLUGGED)

    def _filled(self, frame: bytes, tag: Tag) -> int:
        packet = _packet_at(address := self._new_buffer(tag))
        packet.end = self.world.buffer_bytes - FRAME_BYTES
        packet.start = packet.end - len(frame)
        ctypes.memmove(address + FRAME_BYTES + packet.start, frame, len(frame))
        return address

    def _cable(self) -> None:
        wiring, topology = self.wiring, self.wiring.topology
        switches = dict(zip(wiring.number, self.switch_records, strict=True))
        for name, record in switches.items():
            record.number, record.ports[:] = wiring.number[name], [UNPLUGGED] * records.PORTS
            record.ports[CPU_PORT] = records.CONTROLLER
        for number, host in enumerate(wiring.hosts.values()):
            switches[host.switch].ports[host.port] = records.FIRST_HOST - number
        for each in wiring.attachments.values():
            switches[each.switch].ports[each.port] = records.ATTACHED
        queues = iter(enumerate(self.queues))

        def plug(a: str, port: int, b: str, mbps: float, room_bytes: int) -> records.Queue:
            number, queue = next(queues)
            queue.number = switches[a].ports[port] = number
            queue.from_switch, queue.to_switch = (ctypes.addressof(switches[n]) for n in (a, b))
            queue.ps_a_byte = 8 * PS_A_SECOND / (mbps * 1e6)
            queue.bytes_a_ps, queue.room_bytes = 1 / queue.ps_a_byte, room_bytes
            return queue  # type: ignore[no-any-return]

        for link in topology.links:
            for a, b in ((link.a, link.b), (link.b, link.a)):
                queue = plug(a, wiring.port[a, b], b, link.capacity_mbps, link.queue_bytes)
                queue.to_port, queue.delay_ps = wiring.port[b, a], round(link.delay_ms * 1e9)
        for name, switch in topology.switch.items():
            if box := switch.middlebox:
                queue = plug(name, MIDDLEBOX_PORT, name, box.capacity_mbps, box.queue_bytes)
                queue.is_middlebox = True

    def _run(self, until_ps: int, most_events: int) -> None:
        world = self.world
        reason = engine.advance(ctypes.addressof(world), until_ps, most_events)
        self.loop.now_ps = world.now_ps
        if reason == engine.NO_BUFFER:
            self._add_buffers()
        elif reason == engine.CAPTURE_FULL:
            self._write_captures()
        elif reason != engine.PAUSED:
            address, world.frame = world.frame, 0
            switch = self._numbered[records.Switch.from_address(world.switch).number]
            assert switch.device is not None
            self._handlers[reason](switch, switch.device, address)

    def _take(self, address: int) -> tuple[bytes, Tag]:
        """Take a frame out of the network."""
        frame, data = Frame.from_address(address), frame_of(_packet_at(address))
        self.world.in_network -= frame.source != UNTRACKED
        frame.next, self.world.free = self.world.free, address
        return data, _tag_of(frame)

    def _packet_in(self, switch: "_Switch", device: Device, address: int) -> None:
        data, tag = self._take(address)
        message = device.packet_in(data)
        if tag[1] != UNTRACKED and len(self.held) < _MOST_HELD:
            self.held.setdefault(message.payload, []).append(tag)
            switch.reported.add(message.payload)
        switch.tell_primary(p4r.StreamMessageResponse(packet=message))

    def _hand_off(self, switch: "_Switch", device: Device, address: int) -> None:
        data, tag = self._take(address)
        for each in self.hand_off(switch.name, data):
            if len(each) <= _LONGEST_FRAME:
                self._enter(switch.name, self.wiring.attachments[switch.name].port, each, tag)

    def _deliver(self, switch: "_Switch", device: Device, address: int) -> None:
        port = _packet_at(address).out_port
        data, tag = self._take(address)
        if tag[1] == UNTRACKED:
            self.world.unrecognised += 1
        elif checked := self._intercept(self._host_at[switch.name, port], data, tag):
            _packet_at(address := self._filled(checked, tag)).out_port = port
            self._give_back(self.wiring.number[switch.name], address, engine.RECEIVE, UNPLUGGED)

    def _settle(self, switch: "_Switch", device: Device, address: int) -> None:
        """Copies, digests and log messages, which our own program never has, go through Python."""
        number, served = self.wiring.number[switch.name], self.world.queue
        with switch.stopping_on_fault():
            *copies, (_, outcome) = device.pipeline.settle(_packet_at(address), self.world.outcome)
        tag = _tag_of(Frame.from_address(address))
        self._give_back(number, address, outcome, served)
        for copy, outcome in copies:
            address = self._new_buffer(tag)
            ctypes.memmove(address + FRAME_BYTES, ctypes.addressof(copy), copy.end)
            self._give_back(number, address, outcome, UNPLUGGED)

    def _give_back(self, switch: int, address: int, outcome: int, served: int) -> None:
        world = self.world
        world.switch = ctypes.addressof(self.switch_records[switch])
        world.frame, world.outcome, world.queue = address, outcome, served
        self._run(world.now_ps, 0)

    def _new_buffer(self, tag: Tag) -> int:
        if not self.world.free:
            self._add_buffers()
        address: int = self.world.free
        frame = Frame.from_address(address)
        frame.sent_ps, frame.source, frame.number, frame.microflow = tag
        self.world.free = frame.next
        self.world.in_network += frame.source != UNTRACKED
        return address

    def _add_buffers(self) -> None:
        if len(self._blocks) * _BUFFERS_A_BLOCK >= MOST_FRAMES:
            raise SwitchFailed(
                f"over {MOST_FRAMES:,} frames are in queues and on links at once; "
                "lower the rates, queue_bytes or delay_ms"
            )
        size = self.world.buffer_bytes
        self._blocks.append(block := np.empty(_BUFFERS_A_BLOCK * size + 64, np.uint8))
        first = block.ctypes.data + -block.ctypes.data % 64
        for address in range(first, first + _BUFFERS_A_BLOCK * size, size):
            Frame.from_address(address).next, self.world.free = self.world.free, address

    def _write_captures(self) -> None:
        data, at, by_link = memoryview(self._capture), 0, defaultdict(list)
        while at < self.world.captured_bytes:
            number, length = _CAPTURED.unpack_from(data, at)
            end = at + engine.CAPTURE_HEADER_BYTES + length
            by_link[number].append(data[at + 4 : end])
            at = end + -length % 4
        self.world.captured_bytes = 0
        for number, frames in by_link.items():
            with self._capture_path(number).open("ab") as file:
                file.write(b"".join(frames if number in self._captured else [FILE_HEADER, *frames]))
            self._captured.add(number)

    def _capture_path(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"link{number}.pcap"


class _Switch(EmbeddedSwitch):
    """The event loop runs its pipeline, so Python's part is the P4Runtime side."""

    def __init__(self, network: SimulatedNetwork, name: str, seed: int) -> None:
        world, device_id = network.world, network.wiring.device_id(name)
        super().__init__(name, device_id, CPU_PORT, lambda: int(world.now_ps) // 1000, seed)
        self._network = network
        self.reported: set[bytes] = set()
        """The frames that it has given to its primary, and not got back."""
        self._primary = self.arbiter.primary

    def on_election(self) -> None:
        """Only the primary can send a frame back, so those that the last one held are lost."""
        if self.arbiter.primary is not self._primary:
            self._primary = self.arbiter.primary
            self._network.give_up(self.reported)
            self.reported.clear()

    def commit(self, device: Device | None) -> None:
        self._network.load(self.name, device)
        super().commit(device)

    def packet_out(self, device: Device, packet: p4r.PacketOut) -> None:
        held, payload = self._network.held, packet.payload
        tag = held[payload].pop(0) if payload in held else _NO_TAG
        if not held.get(payload, True):
            del held[payload]
            self.reported.discard(payload)
        self._network.enter(self.name, CPU_PORT, device.packet_out(packet), tag)


def _packet_at(address: int) -> Packet:
    return Packet.from_address(address + FRAME_BYTES)


def _tag_of(frame: Frame) -> Tag:
    return frame.sent_ps, frame.source, frame.number, frame.microflow

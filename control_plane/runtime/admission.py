"""Serving one switch's flow requests."""

import asyncio
from collections.abc import Callable
from typing import Any

from finsy.proto import p4r

from control_plane.errors import ControlError
from control_plane.runtime.rule import Rule
from control_plane.runtime.rulebook import SLOT_TABLES, is_standing
from control_plane.runtime.switch_client import SwitchClient

_MOST_A_BATCH = 256
# The stream is always read, because BMv2 stops forwarding if it is not. A request that finds this
# many waiting is counted, but not served.
_MOST_WAITING = 20_000

# The admission table's key, which begins with the macroflow's label.
Microflow = tuple[int, ...]
# Whether a switch may admit the microflows of a label.
Permission = Callable[[str, int], bool]


class Admission:
    """Requests that come in during a write are served together by the next one."""

    def __init__(self, switch: SwitchClient, may_admit: Permission, idle_timeout_s: float) -> None:
        self.switch = switch
        self.requested: set[Microflow] = set()
        self.packet_ins = 0
        self._may_admit, self._idle_timeout_s = may_admit, idle_timeout_s
        self._admitted: set[Microflow] = set()
        self._waiting: asyncio.Queue[tuple[Microflow, bytes]] = asyncio.Queue(_MOST_WAITING)
        self._idle: asyncio.Queue[list[Microflow]] = asyncio.Queue()
        self._writing = asyncio.Lock()
        headers = switch.schema.controller_packet_metadata
        self._fields = [field.name for field in switch.schema.tables["admit"].match_fields]
        self._field_ids = [headers["packet_in"].metadata[name].id for name in self._fields]
        self._label_id = headers["packet_out"].metadata["label"].id

    async def serve(self) -> None:
        await asyncio.gather(self._listen(), self._admit(), self._expire())

    async def end_slot(self) -> None:
        """Remove the slot's rules and microflows from the switch, and count from zero."""
        async with self._writing:
            readings = await self.switch.read(table for table in SLOT_TABLES if table != "admit")
            await self.switch.write("delete", (r.rule for r in readings if not is_standing(r.rule)))
            await self._forget(set(self._admitted))
            self.requested.clear()
            self.packet_ins = 0

    async def _listen(self) -> None:
        while True:
            message = await self.switch.receive()
            match message.WhichOneof("update"):
                case "packet":
                    self._on_request(message.packet)
                case "idle_timeout_notification":
                    entries = map(
                        self.switch.reading, message.idle_timeout_notification.table_entry
                    )
                    keys: list[Any] = [e.rule.match for e in entries if e.rule.table == "admit"]
                    self._idle.put_nowait([tuple(key[f] for f in self._fields) for key in keys])
                case "arbitration" if message.arbitration.status.code:
                    raise ControlError(f"another client took switch {self.switch.name} over")

    def _on_request(self, packet: p4r.PacketIn) -> None:
        values = {each.metadata_id: each.value for each in packet.metadata}
        microflow = tuple(int.from_bytes(values[number]) for number in self._field_ids)
        self.packet_ins += 1
        self.requested.add(microflow)
        if not self._waiting.full():
            self._waiting.put_nowait((microflow, packet.payload))

    async def _admit(self) -> None:
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < _MOST_A_BATCH and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            async with self._writing:
                labels = {key[0] for key, _ in batch if self._may_admit(self.switch.name, key[0])}
                # Several frames of a microflow can be reported before its entry exists.
                new = {key for key, _ in batch if key[0] in labels} - self._admitted
                await self.switch.write("insert", map(self._rule, new))
                self._admitted |= new
            await self.switch.send(
                self._release(k[0], frame) for k, frame in batch if k[0] in labels
            )

    async def _expire(self) -> None:
        while True:
            idle = await self._idle.get()
            async with self._writing:
                await self._forget(self._admitted.intersection(idle))

    async def _forget(self, microflows: set[Microflow]) -> None:
        await self.switch.write("delete", map(self._rule, microflows))
        self._admitted -= microflows

    def _rule(self, microflow: Microflow) -> Rule:
        match = dict(zip(self._fields, microflow, strict=True))
        name, timeout_s = self.switch.name, self._idle_timeout_s
        return Rule(name, "admit", {**match}, "admitted", idle_timeout_s=timeout_s)

    def _release(self, label: int, frame: bytes) -> p4r.StreamMessageRequest:
        """The packet-out that sends a frame on by its macroflow's directing rules."""
        metadata = p4r.PacketMetadata(metadata_id=self._label_id, value=label.to_bytes(2))
        return p4r.StreamMessageRequest(packet=p4r.PacketOut(payload=frame, metadata=[metadata]))

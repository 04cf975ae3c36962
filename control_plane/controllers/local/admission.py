"""Serving one switch's flow requests."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

from control_plane.controllers.cluster.tasks import all_of
from control_plane.controllers.local.service_time import RequestQueue
from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule

_MOST_A_BATCH = 256
# The stream is always read, because BMv2 stops forwarding if it is not. A request that finds this
# many waiting is refused.
_MOST_WAITING = 20_000
# Past this many in a slot, a microflow that asks again is counted again.
_MOST_REMEMBERED = 500_000

# The admission table's key, and a packet-in's header: the label of the route, and a digest.
Microflow = tuple[int, ...]


class _Held(NamedTuple):
    frames: list[bytes]
    until_s: float


class Admission:
    """Requests that come in during a write are served together by the next one.

    When the table is full, the oldest entries make room. A microflow that still sends asks again.
    `flow_of` gives a label's flow once all its rules are in place, and None before and after.
    """

    def __init__(
        self,
        switch: SwitchClient,
        flow_of: Callable[[int], LabelledFlow | None],
        idle_timeout_s: float,
        server: RequestQueue | None,
        recount_expired: bool = False,
    ) -> None:
        self._switch, self._flow_of, self._server = switch, flow_of, server
        self.admitted: dict[Microflow, None] = {}
        """The microflows that have an entry, the oldest first."""
        self.microflows = self.packet_ins = self.refused = self._unserved = 0
        self._requested: set[Microflow] = set()
        self._recount_expired = recount_expired
        # A microflow's frames are held while its request is at the server. It is then `_served`
        # until its entry has been written. In neither time is another frame a new request.
        self._held: dict[Microflow, _Held] = {}
        self._served: set[Microflow] = set()
        self._waiting: deque[tuple[Microflow, bytes]] = deque()
        self._batch: list[tuple[Microflow, bytes]] = []
        self._idle: asyncio.Queue[list[Microflow]] = asyncio.Queue()
        self._has_work, self._writing = asyncio.Event(), asyncio.Lock()
        self._loop = asyncio.get_running_loop()
        table = switch.schema.tables["admit"]
        self._fields, self._size = [field.name for field in table.match_fields], table.size
        match: dict[str, Any] = dict.fromkeys(self._fields, 0)
        entry = Rule(switch.name, "admit", match, "admitted", idle_timeout_s=idle_timeout_s)
        self._insertion = switch.pattern("insert", entry)
        self._deletion = switch.pattern("delete", entry)

    async def serve(self) -> None:
        await all_of(self._admit(), self._expire())

    async def adopt(self) -> None:
        """Take over the microflows that an earlier master admitted."""
        readings = await self._switch.read(["admit"])
        self.admitted = dict.fromkeys(self._keys(each.rule for each in readings))

    def reset_counts(self) -> None:
        self._requested.clear()
        self.microflows = self.packet_ins = self.refused = 0

    @property
    def waiting(self) -> set[int]:
        """The labels of the packets that are held here."""
        queued = (key for key, _ in (*self._waiting, *self._batch))
        return {key[0] for key in (*self._held, *queued)}

    async def forget_ended(self) -> None:
        """Delete the microflows of labels that are no longer admitted here."""
        async with self._writing:
            ours = set(filter(self._reports_here, {key[0] for key in self.admitted}))
            await self._forget([key for key in self.admitted if key[0] not in ours])

    def on_request(self, microflow: Microflow, frame: bytes) -> float:
        """Says until when more of its frames will only join this one, or 0."""
        self.packet_ins += 1
        if microflow not in self._requested:
            self.microflows += 1
            if len(self._requested) < _MOST_REMEMBERED:
                self._requested.add(microflow)
        if self._unserved >= _MOST_WAITING:
            self.refused += 1
            return 0.0
        self._unserved += 1
        if held := self._held.get(microflow):
            held.frames.append(frame)
            return held.until_s
        if (
            self._server
            and microflow not in self.admitted
            and microflow not in self._served
            and (each := self._flow_of(microflow[0]))
        ):
            delay_s = self._server.delay_s(f"{each.flow.id}/{each.flow.rate_mbps}/{microflow[1:]}")
            until_s = self._loop.call_later(delay_s, self._end_service, microflow).when()
            self._held[microflow] = _Held([frame], until_s)
            return until_s
        self._waiting.append((microflow, frame))
        self._has_work.set()
        return 0.0

    def on_idle(self, rules: Iterable[Rule]) -> None:
        self._idle.put_nowait(self._keys(rule for rule in rules if rule.table == "admit"))

    def _end_service(self, microflow: Microflow) -> None:
        self._served.add(microflow)
        for frame in self._held.pop(microflow).frames:
            self._waiting.append((microflow, frame))
        self._has_work.set()

    async def _admit(self) -> None:
        waiting, batch = self._waiting, self._batch
        while True:
            if not waiting:
                self._has_work.clear()
                await self._has_work.wait()
            while waiting and len(batch) < _MOST_A_BATCH:
                batch.append(waiting.popleft())
            self._unserved -= len(batch)
            async with self._writing:
                # Several frames of a microflow can be reported before its entry exists.
                new: dict[Microflow, None] = {}
                released = []
                for key, frame in batch:
                    if self._reports_here(key[0]):
                        released.append((key[0], frame))
                        if key not in self.admitted and len(new) < self._size:
                            new[key] = None
                if len(self.admitted) + len(new) > self._size:
                    await self._forget(list(islice(self.admitted, _MOST_A_BATCH)))
                await self._switch.write_like(self._insertion, new)
                self.admitted.update(new)
                for key, _ in batch:
                    self._served.discard(key)
            self._switch.send(self._switch.packet_outs(released))
            await self._switch.drain()
            batch.clear()

    async def _expire(self) -> None:
        while True:
            idle = await self._idle.get()
            async with self._writing:
                await self._forget(expired := self.admitted.keys() & idle)
                if self._recount_expired:
                    self._requested -= expired

    async def _forget(self, microflows: Collection[Microflow]) -> None:
        await self._switch.write_like(self._deletion, microflows)
        for each in microflows:
            del self.admitted[each]

    def _reports_here(self, label: int) -> bool:
        each = self._flow_of(label)
        return each is not None and each.report_switch == self._switch.name

    def _keys(self, rules: Iterable[Rule]) -> list[Microflow]:
        matches: list[Any] = [rule.match for rule in rules]
        return [tuple(map(match.__getitem__, self._fields)) for match in matches]

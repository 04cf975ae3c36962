"""Serving one switch's flow requests."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from control_plane.controllers.pacing import Server
from control_plane.controllers.tasks import all_of
from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Rule

_MOST_A_BATCH = 256
# The stream is always read, because BMv2 stops forwarding if it is not. A request that finds this
# many waiting is refused.
_MOST_WAITING = 20_000
# Past this many in a slot, a microflow that asks again is counted again.
_MOST_REMEMBERED = 500_000

# The admission table's key, which begins with the macroflow's label.
Microflow = tuple[int, ...]


class Admission:
    """Requests that come in during a write are served together by the next one.

    `flow_of` gives a label's flow once all its rules are in place, and None before and after.
    """

    def __init__(
        self,
        switch: SwitchClient,
        flow_of: Callable[[int], LabelledFlow | None],
        idle_timeout_s: float,
        server: Server | None,
        recount_expired: bool = False,
    ) -> None:
        self._switch, self._flow_of = switch, flow_of
        self._idle_timeout_s, self._server = idle_timeout_s, server
        self.admitted: set[Microflow] = set()
        self.microflows = self.packet_ins = self.refused = self._unserved = 0
        self._requested: set[Microflow] = set()
        self._inside = Counter[int]()
        self._recount_expired = recount_expired
        # A microflow's frames are held while its request is at the server. It is then `_served`
        # until its entry has been written. In neither time is another frame a new request.
        self._held: dict[Microflow, list[bytes]] = {}
        self._served: set[Microflow] = set()
        self._waiting: asyncio.Queue[tuple[Microflow, bytes]] = asyncio.Queue()
        self._idle: asyncio.Queue[list[Microflow]] = asyncio.Queue()
        self._writing = asyncio.Lock()
        table = switch.schema.tables["admit"]
        self.fields, self._size = [field.name for field in table.match_fields], table.size

    async def serve(self) -> None:
        await all_of(self._admit(), self._expire())

    async def adopt(self) -> None:
        """Take over the microflows that an earlier master admitted."""
        self.admitted = set(self._keys(each.rule for each in await self._switch.read(["admit"])))

    def reset_counts(self) -> None:
        self._requested.clear()
        self.microflows = self.packet_ins = self.refused = 0

    @property
    def waiting(self) -> set[int]:
        """The labels of the packets that are held here."""
        return set(self._inside)

    async def forget_ended(self) -> None:
        """Delete the microflows of labels that are no longer admitted here."""
        async with self._writing:
            ours = set(filter(self._reports_here, {key[0] for key in self.admitted}))
            await self._forget({key for key in self.admitted if key[0] not in ours})

    def on_request(self, microflow: Microflow, frame: bytes) -> None:
        self.packet_ins += 1
        self.microflows += microflow not in self._requested
        if len(self._requested) < _MOST_REMEMBERED:
            self._requested.add(microflow)
        if self._unserved >= _MOST_WAITING:
            self.refused += 1
            return
        self._unserved += 1
        self._inside[microflow[0]] += 1
        if microflow in self._held:
            self._held[microflow].append(frame)
        elif (
            self._server
            and microflow not in self.admitted
            and microflow not in self._served
            and (each := self._flow_of(microflow[0]))
        ):
            self._held[microflow] = [frame]
            delay_s = self._server.delay_s(f"{each.flow.id}/{each.flow.rate_mbps}/{microflow[1:]}")
            asyncio.get_running_loop().call_later(delay_s, self._end_service, microflow)
        else:
            self._waiting.put_nowait((microflow, frame))

    def on_idle(self, rules: Iterable[Rule]) -> None:
        self._idle.put_nowait(self._keys(rule for rule in rules if rule.table == "admit"))

    def _end_service(self, microflow: Microflow) -> None:
        self._served.add(microflow)
        for frame in self._held.pop(microflow):
            self._waiting.put_nowait((microflow, frame))

    async def _admit(self) -> None:
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < _MOST_A_BATCH and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            self._unserved -= len(batch)
            async with self._writing:
                due = [(key, frame) for key, frame in batch if self._reports_here(key[0])]
                # Several frames of a microflow can be reported before its entry exists.
                new = list({key for key, _ in due} - self.admitted)[
                    : self._size - len(self.admitted)
                ]
                await self._switch.write("insert", map(self._rule, new))
                self.admitted.update(new)
                self._served.difference_update(key for key, _ in batch)
                served = [(key[0], frame) for key, frame in due if key in self.admitted]
            self.refused += len(due) - len(served)
            await self._switch.packets_out(served)
            self._inside -= Counter(key[0] for key, _ in batch)

    async def _expire(self) -> None:
        while True:
            idle = await self._idle.get()
            async with self._writing:
                await self._forget(expired := self.admitted.intersection(idle))
                if self._recount_expired:
                    self._requested -= expired

    async def _forget(self, microflows: set[Microflow]) -> None:
        await self._switch.write("delete", map(self._rule, microflows))
        self.admitted -= microflows

    def _reports_here(self, label: int) -> bool:
        each = self._flow_of(label)
        return each is not None and each.report_switch == self._switch.name

    def _keys(self, rules: Iterable[Rule]) -> list[Microflow]:
        matches: list[Any] = [rule.match for rule in rules]
        return [tuple(match[field] for field in self.fields) for match in matches]

    def _rule(self, microflow: Microflow) -> Rule:
        match = dict(zip(self.fields, microflow, strict=True))
        return Rule(
            self._switch.name, "admit", {**match}, "admitted", idle_timeout_s=self._idle_timeout_s
        )

"""A master's dealings with one of its switches, for as long as one connection lasts."""

import asyncio
import math
from collections.abc import Collection, Iterable

from control_plane.controllers.cluster.tasks import all_of
from control_plane.controllers.local.admission import Admission
from control_plane.controllers.local.probes import Prober
from control_plane.errors import NotPrimary
from control_plane.p4runtime.channel import Packet
from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.rule import Change, Rule
from control_plane.rules.rulebook import NO_MACROFLOW, TABLES

# Every table that a configuration decides.
_TABLES = tuple(table for table in TABLES if table not in ("admit", "outage"))
# What lets packets in is written last and deleted first, so that none meets half of its rules.
_ORDER = {"classify": 1, "port": 2}


class Agent:
    def __init__(self, switch: SwitchClient, admission: Admission, prober: Prober | None) -> None:
        self.switch, self.admission, self.prober = switch, admission, prober
        self._held: dict[tuple[object, ...], Rule] | None = None
        self._writing = asyncio.Lock()

    async def hold(self, rules: Iterable[Rule]) -> int:
        """Write what it takes for the switch to hold just `rules`, and say how many entries.

        A generator is run only when this call's turn has come, and so can give the newest rules.
        """
        async with self._writing:
            held, self._held = self._held, None
            if held is None:
                held = {each.rule.key: each.rule for each in await self.switch.read(_TABLES)}
            wanted = {rule.key: rule for rule in rules}
            changes: dict[Change, list[Rule]] = {
                "insert": [rule for key, rule in wanted.items() if key not in held],
                "modify": [rule for key, rule in wanted.items() if held.get(key, rule) != rule],
                "delete": [rule for key, rule in held.items() if key not in wanted],
            }
            for change, some in changes.items():
                some.sort(key=lambda rule: _ORDER.get(rule.table, 0), reverse=change == "delete")
                await self.switch.write(change, some)
            self._held = wanted
        await self.admission.forget_ended()
        return sum(map(len, changes.values()))

    async def write(self, change: Change, rules: Collection[Rule]) -> None:
        """A change from outside the plan, which the next configuration undoes."""
        if rules:
            async with self._writing:
                self._held = None
                await self.switch.write(change, rules)

    async def serve(self) -> None:
        """Returns only by raising."""
        await all_of(self._listen(), self.admission.serve())

    async def _listen(self) -> None:
        switch, admission, microflow_of = self.switch, self.admission, self.switch.packet_in_header

        def on_packets(packets: list[Packet]) -> float:
            """A probe's answer has no label, and its port in place of a digest. It can wait."""
            until_s = 0.0
            for head, frame in packets:
                if (microflow := microflow_of(head))[0] != NO_MACROFLOW:
                    until_s = admission.on_request(microflow, frame)
                elif self.prober:
                    self.prober.on_answer(microflow[1])
                    until_s = math.inf
            return until_s

        while True:
            message = await switch.receive(on_packets)
            match message.WhichOneof("update"):
                case "idle_timeout_notification":
                    entries = message.idle_timeout_notification.table_entry
                    self.admission.on_idle(switch.reading(entry).rule for entry in entries)
                case "arbitration" if message.arbitration.status.code:
                    raise NotPrimary(f"another client took switch {switch.name} over")

"""A master's dealings with one of its switches."""

import asyncio
from collections.abc import Collection, Iterable

from control_plane.controllers.admission import Admission
from control_plane.controllers.probing import Prober
from control_plane.errors import ControlError
from control_plane.p4runtime.client import SwitchClient
from control_plane.rules.rule import Change, Rule
from control_plane.rules.rulebook import NO_MACROFLOW, TABLES

# Every table that a configuration decides.
_TABLES = tuple(table for table in TABLES if table not in ("admit", "outage"))


class Agent:
    def __init__(self, switch: SwitchClient, admission: Admission, prober: Prober | None) -> None:
        self.switch, self.admission, self.prober = switch, admission, prober
        self._held: dict[tuple[object, ...], Rule] | None = None

    async def serve(self) -> None:
        """Returns only by raising."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._listen())
            tasks.create_task(self.admission.serve())
            if self.prober:
                tasks.create_task(self.prober.run())

    async def hold(self, rules: Iterable[Rule]) -> int:
        """Write what it takes for the switch to hold just `rules`, and say how many entries."""
        held, self._held = self._held, None
        if held is None:
            held = {each.rule.key: each.rule for each in await self.switch.read(_TABLES)}
        wanted = {rule.key: rule for rule in rules}
        changes: dict[Change, list[Rule]] = {
            "delete": [rule for key, rule in held.items() if key not in wanted],
            "modify": [rule for key, rule in wanted.items() if held.get(key, rule) != rule],
            "insert": [rule for key, rule in wanted.items() if key not in held],
        }
        for change, some in changes.items():
            await self.switch.write(change, some)
        self._held = wanted
        return sum(map(len, changes.values()))

    async def write(self, change: Change, rules: Collection[Rule]) -> None:
        """A change from outside the plan, which the next configuration undoes."""
        if rules:
            self._held = None
            await self.switch.write(change, rules)

    async def _listen(self) -> None:
        switch, fields = self.switch, self.admission.fields
        while True:
            message = await switch.receive()
            match message.WhichOneof("update"):
                case "packet":
                    header = switch.packet_in_header(message.packet)
                    if header["label"] != NO_MACROFLOW:
                        self.admission.on_request(
                            tuple(header[f] for f in fields), message.packet.payload
                        )
                    elif self.prober:
                        self.prober.on_answer(header["microflow"])
                case "idle_timeout_notification":
                    entries = message.idle_timeout_notification.table_entry
                    self.admission.on_idle(switch.reading(entry).rule for entry in entries)
                case "arbitration" if message.arbitration.status.code:
                    raise ControlError(f"another client took switch {switch.name} over")

"""Reading a live network's switches over P4Runtime, and saying what their entries are for."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence

from control_plane.p4runtime.client import connect, schema_of
from control_plane.rules.rule import Reading, Rule
from control_plane.rules.rulebook import REPLY, TO_HOST
from p4steer.checking.rules import Difference, differences
from p4steer.live.state import Live
from p4steer_base.errors import InputError, unknown


class Inspector:
    """It never opens a stream to a switch, so it takes no part in the choice of its primary."""

    def __init__(self, live: Live) -> None:
        self._live, self._book = live, live.rulebook
        self.tables = [table.alias for table in schema_of(live.program).tables]
        wiring, self._working = self._book.wiring, set(live.working_switches)
        self._flow_by_label = {label: e.flow.id for e in live.flows for label in e.numbers}
        self._route_by_label = {
            branch.label: number
            for each in live.flows
            for number, branch in enumerate(each.all_branches if each.is_shared else (), 1)
        }
        self._flow_by_key = {
            rule.key: e.flow.id for e in live.flows for rule in self._book.opening(e)
        }
        self._neighbour = {(switch, port): other for (switch, other), port in wiring.port.items()}
        self._host = {(host.switch, host.port): host.id for host in wiring.hosts.values()}
        self._host |= {(e.switch, e.port): "its middlebox" for e in wiring.attachments.values()}
        self._function = {mark: name for name, mark in wiring.function_marks.items()}

    def table(self, name: str) -> str:
        if name not in self.tables:
            raise InputError(unknown("table", name, self.tables))
        return name

    async def read(self, switches: Iterable[str], tables: Sequence[str]) -> list[Reading]:
        """The working switches' entries, sorted by switch, then as in `tables`, then by key."""
        switches = [name for name in switches if name in self._working]

        async def read_one(name: str) -> list[Reading]:
            async with connect(self._live.switches[name], self._live.program) as switch:
                found = await switch.read(tables)
            return sorted(found, key=lambda r: (tables.index(r.rule.table), _numbers(r.rule)))

        return [each for some in await asyncio.gather(*map(read_one, switches)) for each in some]

    def differences(
        self, found: Iterable[Reading], switches: Sequence[str], tables: Sequence[str]
    ) -> Iterator[Difference]:
        live, rules = self._live, (reading.rule for reading in found)
        working = [name for name in switches if name in self._working]
        every = differences(self._book, live.flows, rules, working, live.outage)
        return (each for each in every if each.rule.table in tables)

    def flow_of(self, rule: Rule) -> str | None:
        label = rule.match.get("label", rule.parameters.get("label"))
        by_label = self._flow_by_label.get(label & ~REPLY) if isinstance(label, int) else None
        return by_label or self._flow_by_key.get(rule.key)

    def route_of(self, rule: Rule) -> int | None:
        """Which route of a shared flow it belongs to or leads to, counted from 1."""
        if rule.table in ("classify", "cells", "owner"):
            return None
        label = rule.parameters.get("label", rule.match.get("label"))
        return self._route_by_label.get(label & ~REPLY) if isinstance(label, int) else None

    def is_counted(self, rule: Rule) -> bool:
        return schema_of(self._live.program).tables[rule.table].direct_counter is not None

    def next_switch(self, rule: Rule) -> str | None:
        return self._neighbour.get((rule.switch, rule.parameters.get("port", TO_HOST)))

    def meaning(self, rule: Rule) -> str:
        """The names behind a rule's numbers."""
        if "function" in rule.parameters:
            return f"function {self._function.get(rule.parameters['function'], '?')}"
        if rule.table in ("keep", "share"):
            return f"by route {self.route_of(rule) or '?'}"
        word, port = (
            ("from", rule.match["port"])
            if rule.table == "port"
            else ("to", rule.parameters.get("port"))
        )
        if not isinstance(port, int):
            return ""
        if port == TO_HOST:
            return "to a host here"
        place = rule.switch, port
        return f"{word} {self._neighbour.get(place) or self._host.get(place) or 'no link'}"


def _numbers(rule: Rule) -> list[tuple[int, ...]]:
    return [value if isinstance(value, tuple) else (value,) for value in rule.match.values()]

"""Replacing one plan with another while packets flow."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from control_plane.controllers import messages
from control_plane.controllers.membership import Membership
from control_plane.controllers.messages import Configuration, Installation, Installed
from control_plane.rules.labelling import LabelledFlow, label_flows, tombstones
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, Part

_POLL_S = 0.03
# Packets that the counters have missed for this long are lost, and are not waited for.
_QUIET_S = 1.0


def _now() -> float:
    return asyncio.get_running_loop().time()


class Updater:
    """A packet's label is set once, at its first switch, and every later rule matches on it.

    So a changed flow gets a new label: its rules are staged, then one classifying rule switches it
    over, and the old label's rules go once its last packet has left.
    """

    def __init__(
        self, members: Membership, rulebook: Rulebook, configuration: Configuration
    ) -> None:
        self._members, self._rulebook, self.configuration = members, rulebook, configuration

    async def configure(self, configuration: Configuration) -> int:
        self.configuration = configuration
        return sum(await self._members.call_locals(messages.CONFIGURE, configuration))

    async def install(self, order: Installation, is_new_slot: bool = True) -> Installed:
        writes = 0
        if not order.hitless:
            writes += await self.configure(replace(self.configuration, open=(), staged=(), plan=()))
        old = self.configuration
        new = tuple(
            label_flows(order.planning.flows, order.decisions, old.plan, (*old.open, *old.staged))
        )
        writes += await self.configure(replace(old, staged=new))
        history = order.decisions if is_new_slot else old.history + order.decisions
        final = replace(
            old,
            open=new,
            staged=(),
            plan=new,
            planning=order.planning,
            history=history,
            outage=order.outage,
        )
        kept = {each.label for each in new}
        retiring = [each for each in old.open if each.label not in kept]
        writes += await self.configure(
            replace(final, open=(*retiring, *tombstones(retiring, new), *new))
        )
        final = replace(final, recovered=self.stamped(order.outage))
        if retiring:
            await self._drain(retiring)
        if final != self.configuration:
            writes += await self.configure(final)
        return Installed(new, writes)

    def stamped(self, outage: Outage) -> tuple[tuple[Part, float], ...]:
        """When each part of the outage was dealt with: now, unless it was before."""
        earlier = dict(self.configuration.recovered)
        return tuple((part, earlier.get(part, _now())) for part in sorted(outage))

    async def _drain(self, flows: Sequence[LabelledFlow]) -> None:
        """Wait until each flow's last rules have counted as many packets as its first let in."""
        book, last, deadline = self._rulebook, None, 0.0
        ends = [
            (book.classifying(each).key, rule.key)
            for each in flows
            if each.decision.accepted
            for rule in (
                book.hop_rule(each, len(each.decision.route) - 1),
                *book.chain_rules(each)[-1:],
                *book.undo_rules(each)[-1:],
            )
        ]
        while True:
            await asyncio.sleep(_POLL_S)
            reports = await self._members.call_locals(
                messages.READ_DOMAIN, ("classify", "direct", "chain", "undo")
            )
            counts = {each.rule.key: each.packets for report in reports for each in report.readings}
            inside = [counts.get(first, 0) - counts.get(final, 0) for first, final in ends]
            if inside != last:
                last, deadline = inside, _now() + _QUIET_S
            if not any(inside) or _now() > deadline:
                return

"""Replacing one plan with another while packets flow."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.cluster.view import View
from control_plane.controllers.local.probes import queueing_s
from control_plane.controllers.messages import (
    Configuration,
    Deployment,
    Installation,
    PlanChange,
    Planning,
    Report,
    Tables,
)
from control_plane.controllers.root import draining
from control_plane.controllers.root.draining import IdleRoutes
from control_plane.controllers.root.store import Store
from control_plane.errors import ControlError, Unavailable
from control_plane.planning.model.moves import PreviousSlot, moved_share
from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import LabelledFlow, tombstones
from control_plane.rules.pinning import Relabelling
from control_plane.rules.rulebook import Rulebook, replies_of
from topologies.outage import Outage, degraded

DRAIN_POLL_S = 0.03
_LONGEST_TRANSIT_S = 10.0
# Whoever follows the changes asks every round, and so misses none.
_CHANGES_KEPT = 8

_Key = tuple[object, ...]
# A rule, and later rules that together have counted as much once no packet is on its way to them.
_Ends = tuple[_Key, Sequence[_Key]]


class Updater:
    """A packet's label is set once, at its first switch, and every later rule matches on it.

    So a changed flow gets a new label: its rules are staged, then one classifying rule switches it
    over, and the old label's rules go once its last packet has left. Each step is a configuration
    that every switch holds before the next is sent, so a new root can go on from any of them.

    A shared flow whose routes stay keeps its labels, and so its admitted microflows. Only its share
    rules change, and a packet finds a whole route by the old ones as by the new.

    So does a pinned flow, whatever its routes; see rules/pinning.py. Its new routes are staged as
    kept ones that no packet takes yet, and its old ones are kept until `sweep` finds them idle.
    """

    def __init__(self, deployment: Deployment, members: Membership, store: Store) -> None:
        self._store = store
        self._members, self._rulebook = members, Rulebook(deployment.wiring())
        self._topology, self._settings = deployment.topology, deployment.settings
        self.configuration, self._term, self.writes = Configuration(is_starting=True), 0, 0
        self.configured_view: View | None = None
        """The view in which all switches were last configured."""
        self.has_changed = asyncio.Event()
        """Set once the present configuration has been replaced."""
        self._inside: object = None
        self._deadline = 0.0
        self.idle_routes = IdleRoutes(self._transit_s, self._settings.quiet_s)

    @property
    def has_started(self) -> bool:
        return not self.configuration.is_starting

    @property
    def is_draining(self) -> bool:
        return bool(self.configuration.retiring or self.configuration.staged)

    @property
    def is_overtaken(self) -> bool:
        """Whether the store has a later term, from a successor or from one that was cut off."""
        return self._settings.detect_failures and self._store.newest_term() > self._term

    async def take_over(self) -> None:
        """Lock the last root out, and finish the step that it may have begun."""
        await self._begin_term()
        self.configuration = self._store.newest() or self.configuration
        with suppress(ControlError):  # Healing meets it again, and reports it.
            await self.configure(self.configuration)

    async def _begin_term(self) -> None:
        """Returns only once every local controller in service obeys this root."""
        while True:
            with suppress(Unavailable):
                await self._members.call_locals(messages.FENCE, self._members.sender)
                break
            await asyncio.sleep(self._settings.round_s)
        view = self._members.view
        # Two roots that have not heard of each other still get different terms.
        turn = self._store.newest_term() // len(view.counts) + 1
        self._term = turn * len(view.counts) + view.rank(self._members.name)

    async def configure(self, configuration: Configuration) -> None:
        """Returns once every switch holds it, or is lost and will be given it when it returns."""
        if self.is_overtaken:  # Or the next root would go on from that term's older plan.
            await self._begin_term()
        members, version = self._members, (self._term, self.configuration.version[1] + 1)
        self.configuration, self._inside = replace(configuration, version=version), None
        self.configured_view = None
        self.idle_routes.follow(configuration.plan)
        self.has_changed.set()
        self.has_changed = asyncio.Event()
        if self._settings.detect_failures:
            self._store.save(self.configuration)
        while True:
            view = members.view
            try:
                order = members.sender, self.configuration
                replies = await members.call_locals(messages.CONFIGURE, order)
                self.writes += sum(each.writes for each in replies)
                self._check_all([name for each in replies for name in each.switches])
            except Unavailable:
                if not self._settings.detect_failures:
                    raise
                await asyncio.sleep(self._settings.round_s / 4)
            else:
                self.configured_view = view
                return

    async def read(self, tables: Tables) -> Report:
        reports = await self._members.call_locals(messages.READ_DOMAIN, tables)
        self._check_all(switches := [name for each in reports for name in each.switches])
        return Report(
            tuple(reading for report in reports for reading in report.readings),
            {name: count for report in reports for name, count in report.requests.items()},
            sum(report.admitted for report in reports),
            tuple(switches),
            tuple(label for report in reports for label in report.waiting),
        )

    def relabel(
        self, planning: Planning, outage: Outage, decisions: Sequence[Decision]
    ) -> Relabelling:
        """What these decisions would be in the switches, if they replaced the plan in force."""
        old, settings = self.configuration, self._settings
        return Relabelling(
            *(degraded(self._topology, outage), planning.flows, decisions, old.plan),
            *((*old.plan, *old.retiring, *old.staged), old.last_label, planning.options),
            idle_s=settings.connection_idle_s if settings.pinning else None,
        )

    def shortage(self, order: Installation, outage: Outage) -> str:
        """Why the order leaves no room to drain, or nothing if it does."""
        if not (order.hitless and any(each.pins for each in self.configuration.plan)):
            return ""
        return draining.shortage(self.relabel(order.planning, outage, order.decisions))

    def with_room(
        self, planning: Planning, outage: Outage, decisions: Sequence[Decision]
    ) -> tuple[tuple[Decision, ...], str]:
        """As much of a plan as leaves room to drain, and a sentence if that is not all of it."""
        if not any(each.pins for each in self.configuration.plan):
            return tuple(decisions), ""
        return draining.holding_back(decisions, partial(self.relabel, planning, outage))

    async def install(self, order: Installation, outage: Outage) -> None:
        """Stage and open a plan. If a switch refuses its rules, the old plan stays in force."""
        if not order.hitless:
            # Registers cannot be cleared, so the sites in their cells must not come up again.
            old = self.configuration
            has_cells = self._settings.pinning and self._topology.keeps_state
            await self.configure(
                Configuration(outage=old.outage, last_label=old.last_label * has_cells)
            )
        old, labelled = self.configuration, self.relabel(order.planning, outage, order.decisions)
        new, last_label = labelled.within_budgets(), labelled.last_label
        now = {each.flow.identity: each for each in new}
        kept = {each.label for each in new}
        in_force = {each.label for each in old.plan}
        fresh = [each for each in new if each.label not in in_force]
        replaced = [each for each in old.plan if each.label not in kept]
        # A flow with a new match no longer hides all of its old one.
        hiding = [
            now[each.flow.identity]
            for each in replaced
            if each.flow.identity in now and now[each.flow.identity].flow.match == each.flow.match
        ]
        opened = replace(
            old,
            plan=new,
            retiring=(*old.retiring, *replaced, *tombstones(replaced, hiding)),
            last_label=last_label,
            planning=order.planning,
            planned_around=order.outage,
            outage=outage,
        )
        try:
            widened, staged = tuple(map(labelled.widened, old.plan)), (*old.staged, *fresh)
            await self.configure(replace(old, plan=widened, staged=staged, last_label=last_label))
            if order.hitless:
                now_s, changed = asyncio.get_running_loop().time(), _changed(old.plan, new)
                change = PlanChange(
                    now_s, self.configuration.version, changed, _moved(old.plan, order)
                )
                opened = replace(opened, changes=(*old.changes[-_CHANGES_KEPT:], change))
            await self.configure(opened)
        except Unavailable:
            raise
        except ControlError:
            await self.configure(replace(old, last_label=last_label))
            raise

    async def drain(self) -> None:
        """Remove the old rules if their last packet has left. Those of replies go a step later."""
        old, now = self.configuration, asyncio.get_running_loop().time()
        if not (flows := old.retiring or old.staged):
            return
        report = await self.read(("classify", "direct", "chain", "undo"))
        counts = defaultdict(int, {each.rule.key: each.packets for each in report.readings})
        accepted = [each for each in flows if each.decision.accepted]
        branches = [branch for each in flows for branch in each.all_branches]
        inside = [
            counts[first] - sum(counts[key] for key in last)
            for each in accepted
            for first, last in (self._ends(each) if old.retiring else self._reply_ends(each))
        ]
        if inside != self._inside or {each.label for each in branches} & {*report.waiting}:
            transit_s = max((self._transit_s(e.decision.route) for e in branches), default=0.0)
            self._inside, self._deadline = inside, now + self._settings.quiet_s + transit_s
        if not any(inside) or now > self._deadline:
            answered = (each for each in old.retiring if self._reply_ends(each))
            staged = (*old.staged, *answered) if old.retiring else ()
            await self.configure(_settling(replace(old, retiring=(), staged=staged), now))

    async def sweep(self, changing: asyncio.Lock) -> None:
        """Remove the kept routes that have been idle for long enough, holding the lock for that."""
        clock = asyncio.get_running_loop().time
        asked_at, report = clock(), await self.read(draining.TABLES)

        def swept() -> Configuration | None:
            old = self.configuration
            plan = self.idle_routes.without_idle(old.plan, report, asked_at, clock())
            return None if plan == old.plan else _settling(replace(old, plan=plan), clock())

        if swept():
            async with changing:
                if configuration := swept():
                    await self.configure(configuration)

    def _check_all(self, switches: Sequence[str]) -> None:
        if missing := self._topology.switch.keys() - switches:
            raise Unavailable(f"switch {min(missing)} is between two masters")

    def _ends(self, each: LabelledFlow) -> list[_Ends]:
        book = self._rulebook
        last_rules = (
            (
                book.hop_rule(branch, len(branch.decision.route) - 1),
                *book.chain_rules(branch)[-1:],
                *book.undo_rules(branch)[-1:],
            )
            for branch in each.branches
        )
        first = book.classifying(each).key
        return [(first, [rule.key for rule in alike]) for alike in zip(*last_rules, strict=True)]

    def _reply_ends(self, each: LabelledFlow) -> list[_Ends]:
        if each.flow.replies != "same" or not each.decision.accepted:
            return []
        routes = map(self._rulebook.route_rules, replies_of(each).branches)
        return [(rules[0].key, [rule.key]) for rules in routes for rule in rules]

    def _transit_s(self, route: Sequence[str]) -> float:
        """The longest that a packet can take from one end of its route to the other."""
        hops = set(itertools.pairwise(route))
        links = (e for e in self._topology.links if hops & {(e.a, e.b), (e.b, e.a)})
        boxes = filter(None, (self._topology.switch[name].middlebox for name in route))
        return min(
            _LONGEST_TRANSIT_S,
            sum(e.delay_ms / 1e3 + queueing_s(e.queue_bytes, e.capacity_mbps) for e in links)
            + sum(queueing_s(e.queue_bytes, e.capacity_mbps) for e in boxes),
        )


def _settling(configuration: Configuration, now: float) -> Configuration:
    """Its changes of plan are over `now`, if no old rule is left."""
    if configuration.retiring or configuration.staged or any(e.kept for e in configuration.plan):
        return configuration
    changes = (replace(each, settled_at=each.settled_at or now) for each in configuration.changes)
    return replace(configuration, changes=tuple(changes))


def _changed(old: Sequence[LabelledFlow], new: Sequence[LabelledFlow]) -> tuple[LabelledFlow, ...]:
    """The flows that are new, or whose packets get other labels."""
    before = {each.flow.identity: each.labelling for each in old}
    return tuple(each for each in new if before.get(each.flow.identity) != each.labelling)


def _moved(old: Sequence[LabelledFlow], order: Installation) -> float:
    if order.moved is not None:
        return order.moved
    before = PreviousSlot(tuple(each.flow for each in old), tuple(each.decision for each in old))
    return moved_share(order.planning.flows, order.decisions, before)

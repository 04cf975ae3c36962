"""Planning again from the switches' counters, while traffic flows."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from control_plane.controllers.cluster.rpc import for_caller
from control_plane.controllers.cluster.tasks import all_of
from control_plane.controllers.messages import (
    Configuration,
    Deployment,
    Installation,
    Measured,
    Planned,
    Planning,
    Watch,
)
from control_plane.controllers.root.rates import RateEstimate
from control_plane.controllers.root.update import DRAIN_POLL_S, Updater
from control_plane.errors import ControlError, InvalidPlan, Unavailable
from control_plane.planning.adapting import NEAR_CAPACITY, Plan, better_plan
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.feedback import predict
from control_plane.planning.model.metrics import peak_of
from control_plane.planning.model.moves import PreviousSlot, moved_share
from control_plane.planning.model.validator import validate
from control_plane.rules.rule import Reading
from control_plane.rules.rulebook import Rulebook
from topologies.outage import Outage, degraded
from traffic.flows.macroflow import Identity, Macroflow

PlanAround = Callable[[Outage, Planning, PreviousSlot], Awaitable[Planned]]

# A noisy estimate is drawn towards what was believed, as if a flow strayed by this share.
_USUAL_STRAY = 0.3
# A silent flow may come back, so it keeps room for this share of its forecast.
_SILENT_SHARE = 0.05
# Changes that follow each other this closely, in periods, wait ever longer, up to the other.
_CLOSE_PERIODS, _LONGEST_WAIT = 10, 64


@dataclass
class Remarks:
    """What the root has to say of its last change of plan; see Condition."""

    problem: str = ""
    notice: str = ""

    def could_not_plan(self, error: Exception) -> None:
        cause = str(error) if isinstance(error, InvalidPlan) else str(for_caller(error))
        self.problem = f"the algorithm could not plan again: {cause}"


@dataclass(frozen=True)
class TrafficWatch:
    """Serves each watch while it is in the configuration. `changing` is held to change that."""

    deployment: Deployment
    updater: Updater
    changing: asyncio.Lock
    plan_around: PlanAround
    remarks: Remarks

    async def run(self) -> None:
        updater = self.updater
        while True:
            if watch := updater.configuration.watch:
                replanner = Replanner(self.deployment, updater, self.plan_around, watch)
                work = all_of(self._measure(replanner), self._replan(replanner))
                serving = asyncio.create_task(work)
                try:
                    while updater.configuration.watch == watch and not serving.done():
                        await self._drain_or_wait()
                    if serving.done():
                        serving.result()
                finally:
                    serving.cancel()
            else:
                await self._drain_or_wait()

    async def _drain_or_wait(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.updater.has_changed.wait(), DRAIN_POLL_S)
            return
        heals = self.deployment.settings.detect_failures  # Then healing drains.
        if self.updater.is_draining and not heals:
            async with self.changing:
                await self.updater.drain()

    async def _measure(self, replanner: "Replanner") -> None:
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + replanner.watch.period_s
            with suppress(ControlError):  # A controller is being replaced.
                await replanner.measure()
            await asyncio.sleep(due - loop.time())

    async def _replan(self, replanner: "Replanner") -> None:
        """Planning holds no lock, so its plan is dropped if another has come meanwhile."""
        while True:
            await replanner.has_sample.wait()
            replanner.has_sample.clear()
            old = self.updater.configuration
            try:
                order = await replanner.decide(old)
                if order or replanner.notice:
                    self.remarks.notice = replanner.notice
                if order:
                    await asyncio.shield(self._install_after(old, order))
            except Unavailable:
                pass  # Tried again once the controllers agree on who is in service.
            except Exception as error:  # noqa: BLE001 - whatever it is, the old plan stays
                self.remarks.could_not_plan(error)

    async def _install_after(self, old: Configuration, order: Installation) -> None:
        async with self.changing:
            now = self.updater.configuration
            then, since = (
                ([(e.flow, e.decision) for e in each.plan], each.outage, each.watch)
                for each in (old, now)
            )
            if then != since:
                return
            if cause := self.updater.shortage(order, now.outage):
                self.remarks.notice = f"a new plan was dropped, for want of room to drain: {cause}"
            else:
                await self.updater.install(replace(order, outage=old.planned_around), now.outage)


class Replanner:
    """One watch over the flows. `measure` and `decide` run side by side, for as long as it lasts.

    The algorithm is asked only when some flow's rate has really changed since it was last asked. So
    steady traffic keeps its plan, even one that cannot carry it.

    Routes that drain keep their rules and their measured traffic, and the algorithm gets the rest
    of the network. It is asked again once one of them has gone.
    """

    def __init__(
        self, deployment: Deployment, updater: Updater, plan_around: PlanAround, watch: Watch
    ) -> None:
        self._topology, self._settings = deployment.topology, deployment.settings
        self._book, self._loop = Rulebook(deployment.wiring()), asyncio.get_running_loop()
        self._updater, self._plan_around, self.watch = updater, plan_around, watch
        self._neighbour = {(b, port): a for (b, a), port in self._book.wiring.port.items()}
        self._estimates: dict[Identity, RateEstimate] = {}
        self._believed: dict[Identity, tuple[float, float]] = {}
        """Each flow's rate and its error, when the plan in force was last weighed."""
        self._weighed: object = None
        self._last: dict[object, Reading] = {}
        self._link_mbps: tuple[tuple[str, str, float], ...] = ()
        self._began = self._read_at = self._changed_at = self._loop.time()
        self._changes_in_a_row = 0
        self._kept_mbps: Mapping[int, float] = {}
        self._in_the_way: set[int] = set()
        """The labels of the routes that were kept when the algorithm was last asked."""
        self.notice = ""
        self.has_sample = asyncio.Event()

    async def measure(self) -> None:
        """Take a sample of what each flow has offered at its first switch since the last call."""
        planning, now = self._updater.configuration.planning, self._loop.time()
        tables = ("classify", "port") if planning and planning.is_controller else ("classify",)
        flows = self._updater.configuration.plan
        report = await self._updater.read((*tables, *["keep"] * any(e.draining for e in flows)))
        last, self._last = self._last, {each.rule.key: each for each in report.readings}
        seconds, self._read_at = now - self._read_at, now
        if not (last and seconds):
            return
        counted = {key: each.since(last[key]) for key, each in self._last.items() if key in last}
        mbps_a_byte = 1 / (seconds * self.watch.bytes_a_second)
        current = {self._book.classifying(each).key for each in self._updater.configuration.plan}
        for each in flows:
            # A flow whose rule has just been replaced has no whole sample.
            key = self._book.classifying(each).key
            if key in current and key in counted and counted[key].bytes >= 0:
                self._estimate(each.flow).add(
                    counted[key].bytes * mbps_a_byte, counted[key].packets
                )
        self._kept_mbps = {
            each.rule.parameters["label"]: max(0, each.bytes) * mbps_a_byte
            for each in counted.values()
            if each.rule.table == "keep"
        }
        self._link_mbps = tuple(
            (self._neighbour[at], at[0], each.bytes * mbps_a_byte)
            for each in counted.values()
            if (at := (each.rule.switch, each.rule.match.get("port"))) in self._neighbour
        )
        self.has_sample.set()

    async def decide(self, old: Configuration) -> Installation | None:
        """The order that improves on this configuration's plan, if one is called for."""
        served = [each for each in old.plan if each.decision.accepted]
        if not (old.planning and served):
            return None
        forecast = predict([each.flow for each in served], old.planning.statistics)
        plan, kept = tuple(e.decision for e in served), [k for e in served for k in e.kept]
        if plan != self._weighed:  # It was made for the forecast.
            self._weighed, self._believed = plan, {f.identity: (f.rate_mbps, 0) for f in forecast}
        labels, self.notice = {each.label for each in kept}, ""
        if not (old.planning.is_controller or self._has_news(forecast, self._in_the_way - labels)):
            return None
        self._in_the_way = labels
        flows, noise = self._believe(forecast)
        options = replace(old.planning.options, hedge=None)
        taken = tuple(
            (replace(each.flow, rate_mbps=self._kept_mbps.get(each.label, 0.0)), each.route)
            for each in kept
        )
        planning = Planning(flows, old.planning.algorithm, options, taken=taken)
        await asyncio.sleep(self._settings.planning_s)
        if old.planning.is_controller:
            time_s = (self._read_at - self._began) / self.watch.stretch
            planning = replace(planning, measured=Measured(time_s, plan, self._link_mbps))
            new: Plan | None = self._with_room(old, await self._ask(old.outage, planning, plan))
        else:
            fresh = await self._accepting_all(old.outage, planning, plan)
            left = planning.network(self._topology, old.outage)
            fresh = fresh and self._with_room(old, fresh)
            new = await in_thread(better_plan, left, flows, plan, fresh, options, noise)
        if not new or new == plan:
            return None
        self._note_change(tuple(each for each in new if each.accepted))
        moved = moved_share(flows, new, PreviousSlot(flows, plan))
        return Installation(old.planning, _whole(old, new), old.outage, hitless=True, moved=moved)

    def _with_room(self, old: Configuration, plan: Plan) -> Plan:
        assert old.planning is not None
        if [e.flow for e in self._updater.configuration.plan] != [e.flow for e in old.plan]:
            return plan  # It will be dropped.
        whole, self.notice = self._updater.with_room(old.planning, old.outage, _whole(old, plan))
        return tuple(
            e for e, before in zip(whole, old.plan, strict=True) if before.decision.accepted
        )

    def _estimate(self, flow: Macroflow) -> RateEstimate:
        """TCP sends in transfers, whose number and sizes vary from one period to the next."""
        if flow.identity not in self._estimates:
            transfers = flow.requests * self.watch.period_s / self.watch.stretch
            noise = math.sqrt(2 / max(1, transfers)) if flow.transport == "tcp" else 0.0
            self._estimates[flow.identity] = RateEstimate(noise, flow.rate_mbps)
        return self._estimates[flow.identity]

    def _has_news(self, flows: Sequence[Macroflow], drained: Collection[int]) -> bool:
        wait = min(2**self._changes_in_a_row - 4, _LONGEST_WAIT) * self.watch.period_s
        estimates = {flow.identity: self._estimate(flow) for flow in flows}
        differs = (e.is_known and e.differs_from(*self._believed[n]) for n, e in estimates.items())
        return self._loop.time() >= self._changed_at + wait and (bool(drained) or any(differs))

    def _believe(self, forecast: Sequence[Macroflow]) -> tuple[tuple[Macroflow, ...], float]:
        """The flows at their likeliest rates, and the share by which a part's load may be off."""
        known = [each for each in forecast if self._estimate(each).is_known]
        changed = {e for e in known if self._estimate(e).differs_from(*self._believed[e.identity])}
        for flow in changed:
            self._estimate(flow).forget_before_change()
        before = sum(self._believed[each.identity][0] for each in known)
        growth = sum(self._estimate(each).mbps for each in known) / before if before else 1.0
        for flow in known:
            estimate, (old_mbps, _) = self._estimate(flow), self._believed[flow.identity]
            mbps, error, prior = estimate.mbps, estimate.error_mbps(), growth * old_mbps
            if flow not in changed:
                doubt = estimate.error_mbps(prior) ** 2
                mbps += (prior - mbps) * doubt / (doubt + (_USUAL_STRAY * prior) ** 2 or 1)
            self._believed[flow.identity] = mbps, error
        flows = tuple(
            replace(e, rate_mbps=max(self._believed[e.identity][0], _SILENT_SHARE * e.rate_mbps))
            for e in forecast
        )
        errors = sum(self._believed[each.identity][1] for each in flows)
        return flows, errors / (sum(each.rate_mbps for each in flows) or math.inf) / 2

    async def _accepting_all(self, outage: Outage, planning: Planning, old: Plan) -> Plan | None:
        """The algorithm's plan. If the rates do not fit, it is asked for smaller ones that do."""
        peak = peak_of(planning.network(self._topology, outage), planning.flows, old)
        fitting = min(1.0, NEAR_CAPACITY / peak) if peak else 1.0
        for scale in dict.fromkeys((1.0, math.sqrt(fitting), fitting, fitting / 2)):
            flows = tuple(replace(e, rate_mbps=scale * e.rate_mbps) for e in planning.flows)
            fresh = await self._ask(outage, replace(planning, flows=flows), old)
            if all(each.accepted for each in fresh):
                return fresh
        return None

    async def _ask(self, outage: Outage, planning: Planning, old: Plan) -> Plan:
        planned = await self._plan_around(outage, planning, PreviousSlot(planning.flows, old))
        decisions, options = planned.solution.decisions, planning.options
        left = degraded(self._topology, outage)
        validate(left, planning.flows, decisions, replace(options, allow_overload=True))
        by_id = {each.id: each for each in decisions}
        return tuple(by_id[each.id] for each in planning.flows)

    def _note_change(self, plan: Plan) -> None:
        now, wait = self._loop.time(), min(2**self._changes_in_a_row, _LONGEST_WAIT)
        is_close = now - self._changed_at < (wait + _CLOSE_PERIODS) * self.watch.period_s
        self._changes_in_a_row = min(self._changes_in_a_row + 1, 8) if is_close else 1
        self._weighed, self._changed_at = plan, now


def _whole(old: Configuration, served: Plan) -> Plan:
    """With the old decisions of the flows that are rejected."""
    by_id = {each.id: each for each in served}
    return tuple(by_id.get(each.flow.id, each.decision) for each in old.plan)

"""Planning again from the switches' counters, while traffic flows."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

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
from control_plane.controllers.root.update import Updater
from control_plane.planning.adapting import NEAR_CAPACITY, Plan, better_plan, peak_of
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.feedback import predict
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


class Replanner:
    """One watch over the flows. `measure` and `decide` run side by side, for as long as it lasts.

    The algorithm is asked only when some flow's rate has really changed since it was last asked. So
    steady traffic keeps its plan, even one that cannot carry it.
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
        self.has_sample = asyncio.Event()

    async def measure(self) -> None:
        """Take a sample of what each flow has offered at its first switch since the last call."""
        planning, now = self._updater.configuration.planning, self._loop.time()
        tables = ("classify", "port") if planning and planning.is_controller else ("classify",)
        flows, report = self._updater.configuration.plan, await self._updater.read(tables)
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
        plan, left = tuple(each.decision for each in served), degraded(self._topology, old.outage)
        if plan != self._weighed:  # It was made for the forecast.
            self._weighed, self._believed = plan, {f.identity: (f.rate_mbps, 0) for f in forecast}
        if not (old.planning.is_controller or self._has_news(forecast)):
            return None
        flows, noise = self._believe(forecast)
        options = replace(old.planning.options, hedge=None)
        planning = Planning(flows, old.planning.algorithm, options)
        await asyncio.sleep(self._settings.planning_s)
        if old.planning.is_controller:
            time_s = (self._read_at - self._began) / self.watch.stretch
            planning = replace(planning, measured=Measured(time_s, plan, self._link_mbps))
            new: Plan | None = await self._ask(old.outage, planning, plan)
        else:
            fresh = await self._accepting_all(old.outage, planning, plan)
            new = await in_thread(better_plan, left, flows, plan, fresh, options, noise)
        if not new or new == plan:
            return None
        self._note_change(tuple(each for each in new if each.accepted))
        by_id = {each.id: each for each in new}
        decisions = tuple(by_id.get(each.flow.id, each.decision) for each in old.plan)
        moved = moved_share(flows, new, PreviousSlot(flows, plan))
        return Installation(old.planning, decisions, old.outage, hitless=True, moved=moved)

    def _estimate(self, flow: Macroflow) -> RateEstimate:
        """TCP sends in transfers, whose number and sizes vary from one period to the next."""
        if flow.identity not in self._estimates:
            transfers = flow.requests * self.watch.period_s / self.watch.stretch
            noise = math.sqrt(2 / max(1, transfers)) if flow.transport == "tcp" else 0.0
            self._estimates[flow.identity] = RateEstimate(noise)
        return self._estimates[flow.identity]

    def _has_news(self, flows: Sequence[Macroflow]) -> bool:
        wait = min(2**self._changes_in_a_row - 4, _LONGEST_WAIT) * self.watch.period_s
        estimates = {flow.identity: self._estimate(flow) for flow in flows}
        return self._loop.time() >= self._changed_at + wait and any(
            each.is_known and each.differs_from(*self._believed[identity])
            for identity, each in estimates.items()
        )

    def _believe(self, forecast: Sequence[Macroflow]) -> tuple[tuple[Macroflow, ...], float]:
        """The flows at their likeliest rates, and the share by which a part's load may be off."""
        known = [each for each in forecast if self._estimate(each).is_known]
        before = sum(self._believed[each.identity][0] for each in known)
        growth = sum(self._estimate(each).mbps for each in known) / before if before else 1.0
        for flow in known:
            estimate, (old_mbps, old_error) = self._estimate(flow), self._believed[flow.identity]
            mbps, error, prior = estimate.mbps, estimate.error_mbps(), growth * old_mbps
            if not estimate.differs_from(old_mbps, old_error):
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
        peak = peak_of(degraded(self._topology, outage), planning.flows, old)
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

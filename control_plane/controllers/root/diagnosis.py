"""Deciding from the local controllers' reports what is out of order."""

import asyncio
from collections.abc import Sequence

from control_plane.controllers import messages
from control_plane.controllers.cluster.membership import Membership
from control_plane.controllers.local.probes import too_lossy
from control_plane.controllers.messages import Deployment
from topologies.outage import Outage, Part
from topologies.wiring import LINK_MTU


class Diagnosis:
    """Missed probes alone blame nothing: a queue may be full, or a switch short of processor time.

    The switches at a silent part are asked twice for their counters. Their answers show that they
    run, and counters that stand still show that no traffic is in the probes' way.
    """

    def __init__(self, deployment: Deployment, members: Membership, known: Outage) -> None:
        self._topology, self._members = deployment.topology, members
        self._round_s = deployment.settings.round_s
        self._blamed = {part for part in known if part.kind != "controller"}
        self._too_lossy = too_lossy(deployment.topology, deployment.settings)
        self._causes: dict[str, str] = {}

    def failed(self) -> dict[Part, str]:
        """Each part with its cause, if one is known. What no one reports on stays as it was."""
        for report in self._members.health.values():
            if not (self._blamed or report.lost):
                continue
            ours = {
                name
                for name in (*report.reached, *report.lost)
                if self._members.master(name) == report.sender.name
            }
            reached = ours - report.lost.keys()
            self._blamed = {
                part for part in self._blamed if part.ids[0] not in reached or part in report.silent
            }
            self._blamed |= {Part("switch", (name,)) for name in ours - reached}
            self._causes |= report.lost
        expelled = (Part("controller", (name,)) for name in self._members.view.expelled)
        return {
            part: self._causes.get(part.ids[0], "") if part.kind == "switch" else ""
            for part in sorted({*self._blamed, *self._too_lossy, *expelled})
        }

    def suspects(self) -> list[Part]:
        silent = {part for report in self._members.health.values() for part in report.silent}
        return sorted(silent - self._blamed)

    async def examine(self) -> None:
        """Raises Unavailable if a controller or a switch fails meanwhile."""
        if not (parts := self.suspects()):
            return
        before = await self._counts(parts)
        await asyncio.sleep(max(self._round_s, *map(self._two_frames_s, parts)))
        after = await self._counts(parts)
        await self._members.greet()
        idle = {part for part, a, b in zip(parts, before, after, strict=True) if a == b}
        for report in self._members.health.values():
            self._blamed |= idle.intersection(report.silent) | {*parts} & {*report.overdue}

    async def _counts(self, parts: Sequence[Part]) -> list[int]:
        replies = await self._members.call_locals(messages.COUNT_TRAFFIC, tuple(parts))
        return [sum(each) for each in zip(*replies, strict=True)]

    def _two_frames_s(self, part: Part) -> float:
        """A queue that is not empty delivers a frame in this time."""
        box = self._topology.switch[part.ids[0]].middlebox
        mbps = (
            box.capacity_mbps
            if box and part.kind == "middlebox"
            else self._topology.capacity_mbps[part.ids[0], part.ids[-1]]
        )
        return 2 * 8 * LINK_MTU / (1e6 * mbps)

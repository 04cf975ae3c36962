"""A run from start to end."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from control_plane.planning.planner import SlotPlan
from data_plane.backends import Backend, choose_backend
from p4src.compiler import compiled_program
from p4steer.documents import result_document
from p4steer.measurement import measure
from p4steer.preflight import checked_wiring
from p4steer.report.page import View, render
from p4steer.results_folder import ResultsFolder
from p4steer.scenario import Scenario
from p4steer.testbed import open_testbed
from p4steer.verdict import Verdict, judge


class Observer:
    """Hears how a run is going. This one ignores it."""

    def started(self, backend: Backend) -> None:
        """The input is good, and the network is about to start."""

    def working(self, activity: str, done: int = 0, total: int | None = None) -> None:
        """Called often while packets are sent."""

    def judged(self, plan: SlotPlan, verdict: Verdict) -> None:
        """A slot has ended."""


@dataclass(frozen=True)
class RunResult:
    backend: str
    slots: tuple[tuple[SlotPlan, Verdict], ...]

    @property
    def passed(self) -> bool:
        return all(verdict.passed for _, verdict in self.slots)


async def run_scenario(
    scenario: Scenario,
    backend: str = "auto",
    *,
    out: Path | None = None,
    pcap: bool = False,
    observer: Observer | None = None,
) -> RunResult:
    """Plan each slot, send its packets and compare. With `out`, save the results after each."""
    observer = observer or Observer()
    chosen, program = choose_backend(backend), compiled_program()
    wiring = checked_wiring(scenario, program)
    folder = ResultsFolder(out, scenario) if out else None
    observer.started(chosen)
    observer.working(f"starting {len(wiring.number)} switches and their controllers")
    slots: list[tuple[SlotPlan, Verdict]] = []
    async with open_testbed(wiring, chosen, capture=pcap, program=program) as testbed:
        for slot in scenario.slots:
            observer.working(f"slot {slot.number}: planning {len(slot.flows)} flows")
            plan = await testbed.plan(slot, scenario.planner, scenario.options)
            flows = await testbed.install(plan)
            progress = partial(observer.working, f"slot {slot.number}: sending packets")
            seen = await measure(testbed, flows, scenario.options.seed, progress)
            slots.append((plan, judge(testbed.rulebook, plan, flows, seen)))
            if folder:
                document = result_document(scenario, chosen.name, slots)
                views = [
                    View(f"slot {each.slot.number}", wiring.topology, each, entry["measured"])
                    for (each, _), entry in zip(slots, document["slots"], strict=True)
                ]
                title = f"{scenario.topology.name}: {scenario.algorithm} on {chosen.name}"
                folder.save(
                    document, render(title, views), await testbed.network.captures() if pcap else {}
                )
            observer.judged(*slots[-1])
        observer.working("stopping")
    return RunResult(chosen.name, tuple(slots))

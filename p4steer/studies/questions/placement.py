"""`place`: the switches at which more middleboxes help most."""

from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from control_plane.planning.model.validator import checked_bound
from control_plane.planning.placement import Score, SiteSearch, with_middleboxes
from control_plane.planning.planner import SlotPlan
from p4steer.inputs.failures import parse_outage
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.inputs.unused import warn_if_planned_once
from p4steer.planning import plans
from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult, slot_result
from p4steer.studies.questions.answer import Answer, for_workers, head_of
from p4steer.studies.settings import Addition, Workers
from p4steer.studies.workers import in_order
from p4steer.views.bar import Show, progress_bar
from p4steer.views.queues import fullest, name_of
from p4steer.views.report.layout import layout
from p4steer_base.errors import InputError, unknown
from p4steer_base.phrases import counted, figure, listed, percent
from topologies.file_format import format_topology
from topologies.model import Middlebox, Topology
from topologies.outage import Outage, degraded, ids_of
from traffic.flows.workloads import at_load

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# Sites are chosen for so many of the worst slots. A slot that then does worse than those joins
# them, and the choice is made again, at most so many times.
_FIRST_SLOTS, _MOST_ROUNDS = 3, 4
# Plans of one slot differ by this much by chance.
_NOISE = 1.01
_MOST_NAMED = 10


@dataclass(frozen=True)
class _Trial:
    """Some slots planned with middleboxes at `sites`: each slot's score, and the highest plan."""

    sites: tuple[str, ...]
    scores: list[Score]
    top: SlotPlan
    most_mbps: dict[str, float]

    @property
    def score(self) -> Score:
        return Score(sum(each.rejected for each in self.scores), self.top.metrics.peak)


class Placement(Answer):
    """The chosen sites, and the `topology` that has them.

    `peak` is the highest of all slots. No sites give one below `least_peak` and reject as few.
    """

    COMMAND, TABLE, CAPTION = "place", "sites", "The new middleboxes"

    def __init__(self, document: Document, top: SlotResult, topology: Topology) -> None:
        self.document, self.rows = document, document["middleboxes"]
        self.title = f"{topology.name}: sites for middleboxes, with {document['algorithm']}"
        self.topology, self._top = topology, top
        self.sites: list[str] = document["sites"]
        self.peak: float = document["peak"]
        self.least_peak: float = document["least_peak"]

    @property
    def middleboxes(self) -> "DataFrame":
        """Each new middlebox, with its highest load in any slot."""
        return self._frame()

    def sentences(self) -> list[str]:
        before, rejected = self.document["before"], self.document["rejected"]
        boxes = "a middlebox" if len(self.sites) == 1 else "middleboxes"
        where = f"{boxes} at {listed(self.sites, _MOST_NAMED)}"
        change = f"the peak goes from {percent(before['peak'])} to {percent(self.peak)}"
        if rejected or before["rejected"]:
            change = f"rejected flows go from {before['rejected']:,} to {rejected:,}, and {change}"
        helps = Score(rejected, self.peak).may_beat(Score(**before), _NOISE)
        lines = [
            f"Add {where}: {change}."
            if helps
            else f"No sites were found that help: with {where}, {change}."
        ]
        if top := fullest(self._top):
            when = f", in slot {self._top.number}" if self.document["slots"] > 1 else ""
            lines.append(f"The fullest is then {name_of(top)}{when}.")
        choice = f"{len(self.sites):,} of the {counted(self.document['candidates'], 'free switch')}"
        lines.append(
            f"No choice of {choice} gives a peak below {percent(self.least_peak)}"
            + (" with so few flows rejected." if rejected else ".")
        )
        return lines

    def _in_words(self, row: Row) -> Row:
        return {
            "switch": row["switch"],
            "functions": row["functions"],
            "capacity_mbps": figure(row["capacity_mbps"], 6),
            "highest load": percent(row["utilisation"]),
        }

    def _plans(self) -> dict[str, SlotResult]:
        return {f"slot {self._top.number}": self._top}

    def files(self) -> dict[str, str | bytes]:
        return {"topology.json": format_topology(self.topology), **super().files()}

    def _draw(self, axes: "Axes") -> None:
        from p4steer.views.plots import draw_network  # Slow to import.

        draw_network(self._top, None, axes)
        xs, ys = zip(*map(layout(self._top.topology)[0].__getitem__, self.sites), strict=True)
        size = max(200, min(1300, 30_000 / len(self.topology.switches)))
        axes.scatter(xs, ys, size, "#c6dafc", edgecolors="#0b57d0", linewidths=1, zorder=0.5)
        peaks = f"{percent(self.document['before']['peak'])} to {percent(self.peak)}"
        axes.set_title(f"With middleboxes in the blue circles, the peak goes from {peaks}")


def place_middleboxes(
    scenario: Scenario,
    addition: Addition,
    what_if: WhatIf,
    workers: Workers,
    out: Path | None = None,
) -> Placement:
    """The sites that reject the fewest flows, and then give the lowest peak, in real plans."""
    placer = _Placer(scenario, addition, what_if, workers)
    folder = Placement.folder(out, scenario, "topology.json")
    with folder.locked() if folder else nullcontext(), progress_bar() as show:
        before = placer.planned((), show)
        after, least_peak = placer.best(before, show)
        box, topology = placer.box, with_middleboxes(scenario.topology, after.sites, placer.box)
        document = head_of(scenario, what_if) | {
            "sites": list(after.sites),
            **after.score._asdict(),
            "least_peak": checked_bound(least_peak, after.score.peak),
            "before": before.score._asdict(),
            "candidates": len(placer.candidates),
            "middleboxes": [
                {
                    "switch": name,
                    "functions": ",".join(box.functions),
                    "capacity_mbps": box.capacity_mbps,
                    "planned_mbps": mbps,
                    "utilisation": mbps / box.capacity_mbps,
                }
                for name, mbps in after.most_mbps.items()
            ],
        }
        planned = with_middleboxes(scenario.planned_topology, after.sites, box)
        top = slot_result(planned, after.top, placer.outage, scenario.options.split_chains)
        answer = Placement(document, top, topology)
        if folder:
            folder.save(answer.files())
    return answer


class _Placer:
    """Plans the sets of sites that the search's bounds cannot rule out."""

    def __init__(
        self, scenario: Scenario, addition: Addition, what_if: WhatIf, workers: Workers
    ) -> None:
        self._scenario, self._workers = for_workers(scenario, workers), workers
        self._count, self._load = addition.add, what_if.load
        self.outage = parse_outage(what_if.failures, scenario.planned_topology)
        warn_if_planned_once(scenario.options, len(scenario.slots), self.outage)
        scenario.check_seed()
        self.box = _middlebox(scenario.topology, addition)
        free = (each.id for each in scenario.topology.switches if not each.middlebox)
        self.candidates = [each for each in free if each not in ids_of(self.outage, "switch")]
        if addition.add > len(self.candidates):
            have = counted(len(self.candidates), "switch")
            raise InputError(f"--add {addition.add}: there is room at only {have}")
        if not any(flow.chain for flow in scenario.flows):
            raise InputError("no flow has a chain, so no middlebox would be used")

    def planned(self, sites: tuple[str, ...], show: Show) -> _Trial:
        """All slots."""
        what = f"planning {'with the' if sites else 'without'} sites"
        total = len(self._scenario.slots)
        show(what, 0, total)
        trial = partial(_try, self._scenario, self.box, self._load, self.outage)
        return trial(sites, lambda done: show(what, done, total))

    def best(self, before: _Trial, show: Show) -> tuple[_Trial, float]:
        """The best sites with all slots planned, and the bound."""
        everything = range(len(before.scores))
        watched = sorted(everything, key=before.scores.__getitem__, reverse=True)[:_FIRST_SLOTS]
        trials: dict[tuple[str, ...], _Trial] = {}
        for _ in range(_MOST_ROUNDS):
            chosen, search = self._choose(sorted(watched), show)
            if chosen.sites not in trials:
                is_whole = len(watched) == len(everything)
                trials[chosen.sites] = chosen if is_whole else self.planned(chosen.sites, show)
            scores = trials[chosen.sites].scores
            others = (each for each in everything if each not in watched)
            worst = max(others, key=scores.__getitem__, default=None)
            if worst is None or scores[worst] <= (0, chosen.score.peak * _NOISE):
                break
            watched.append(worst)
        best = min(trials.values(), key=lambda each: each.score)
        return best, search.least_peak(best.score.rejected)

    def _choose(self, watched: Sequence[int], show: Show) -> tuple[_Trial, SiteSearch]:
        scenario = replace(self._scenario, slots=tuple(self._scenario.slots[n] for n in watched))
        search = SiteSearch(
            degraded(scenario.topology, self.outage),
            [at_load(slot, self._load).flows for slot in scenario.slots],
            self.candidates,
            self.box,
            self._count,
            scenario.options,
            partial(show, "comparing sets of sites"),
        )
        trial = partial(_try, scenario, self.box, self._load, self.outage)
        best = trial(search.first_choice())
        rivals = search.rivals(best.score)
        rivals.pop(best.sites, None)
        with closing(in_order([partial(trial, each) for each in rivals], self._workers)) as tried:
            for done, bound in enumerate(rivals.values()):
                if not bound.may_beat(best.score):
                    break
                show("planning the best sets", done, len(rivals))
                best = min(best, next(tried), key=lambda each: each.score)
        return best, search


def _try(
    scenario: Scenario,
    box: Middlebox,
    load: float,
    outage: Outage,
    sites: tuple[str, ...],
    on_slot: Callable[[int], object] = lambda _: None,
) -> _Trial:
    equipped = replace(scenario, topology=with_middleboxes(scenario.topology, sites, box))
    scores, most_mbps, top = list[Score](), dict.fromkeys(sites, 0.0), None
    for plan in plans(equipped, load, outage):
        scores.append(Score(plan.metrics.flows - plan.metrics.accepted, plan.metrics.peak))
        top = top if top and top.metrics.peak >= plan.metrics.peak else plan
        for name in sites:
            most_mbps[name] = max(most_mbps[name], plan.loads.middlebox_mbps.get(name, 0.0))
        on_slot(len(scores))
    assert top
    return _Trial(sites, scores, top, most_mbps)


def _middlebox(topology: Topology, addition: Addition) -> Middlebox:
    capacities = [each.middlebox.capacity_mbps for each in topology.switches if each.middlebox]
    if not (addition.capacity_mbps or capacities):
        raise InputError(
            "the network has no middlebox to take a capacity from; give --capacity-mbps"
        )
    names = [
        name.strip()
        for text in addition.functions
        for name in ([text] if text in topology.function else text.split(","))
    ]
    if problems := [
        unknown("function", n, topology.function) for n in names if n not in topology.function
    ]:
        raise InputError(*(f"--functions: {each}" for each in problems))
    functions = tuple(dict.fromkeys(names or topology.function))
    return Middlebox(addition.capacity_mbps or median(capacities), functions)

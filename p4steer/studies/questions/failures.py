"""`whatif`: a plan around each single link, switch, middlebox and controller."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, nullcontext
from copy import copy
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from control_plane.planning.planner import SlotPlan
from p4steer.inputs.failures import parse_outage
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import WhatIf
from p4steer.planning import plans
from p4steer.results.documents import Document
from p4steer.results.tables import Row, slot_result
from p4steer.studies.questions.answer import Answer, for_workers, head_of
from p4steer.studies.settings import Workers
from p4steer.studies.workers import in_order
from p4steer.views.bar import progress_bar
from p4steer.views.events import part_name
from p4steer.views.queues import fullest, name_of
from p4steer_base.phrases import counted, figure, percent
from topologies.model import Topology
from topologies.outage import Outage, Part, degraded, ids_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_SHOWN_OF_A_KIND, _DRAWN_OF_A_KIND = 3, 6


class Failures(Answer):
    """What each single failure does, the most rejected flows and then the highest peak first."""

    COMMAND, TABLE, CAPTION = "whatif", "failures", "Each failure, the worst first"

    def __init__(self, network: str, document: Document) -> None:
        self.title = f"{network}: single failures, with {document['algorithm']}"
        self.document = document
        self.rows = [
            {key: value for key, value in each.items() if key != "rejected_flows"}
            for each in document["failures"]
        ]

    @property
    def failures(self) -> "DataFrame":
        """A row for each part that can fail."""
        return self._frame()

    def sentences(self) -> list[str]:
        intact, worst = self.document["intact"], self.rows[0]
        harmful = sum(each["rejected"] > intact["rejected"] for each in self.rows)
        before = "With no further failure" if self.document["already_failed"] else "With no failure"
        growth = ""
        if intact["peak"] and not intact["rejected"]:
            growth = f", so traffic can grow to {figure(1 / intact['peak'])} times as much"
        lines = [
            f"The worst of {counted(len(self.rows), 'failure')} is {part_name(worst['failed'])}: "
            f"{self._outcome(worst)}.",
            f"{before}, {self._outcome(intact)}{growth}.",
            f"{harmful:,} of the failures {'costs' if harmful == 1 else 'cost'} flows.",
        ]
        can_keep_routes = self.document["algorithm"] in ("headroom", "joint")
        if can_keep_routes and self.document["options"]["max_moved"] is None:
            lines.append("Each plan is made afresh; with --max-moved 0, only what must move does.")
        return lines

    def _main_rows(self) -> Iterable[Row]:
        return self._worst_of_each_kind(_SHOWN_OF_A_KIND)

    def _in_words(self, row: Row) -> Row:
        cut_off = f" ({row['cut_off']:,} cut off)" if row["cut_off"] else ""
        return {
            "failed": row["failed"],
            "rejected": f"{row['rejected']:,}{cut_off}",
            "peak": percent(row["peak"]),
            "moved": percent(row["moved"]),
            "fullest": row["fullest"] or None,
        }

    def _outcome(self, row: Row) -> str:
        flows, slots = counted(self.document["flows"], "flow"), self.document["slots"]
        rejected = f"{row['rejected']:,} of {flows}" + f" in {slots:,} slots" * (slots > 1)
        rejected = f"{rejected} {'is' if row['rejected'] == 1 else 'are'}"
        return (
            f"{rejected if row['rejected'] else 'no flow is'} rejected, "
            f"and the peak is {percent(row['peak'])}"
        )

    def _worst_of_each_kind(self, most: int) -> Iterator[Row]:
        """Each failed switch loses its own flows, so the very worst would all be switches."""
        seen = Counter[str]()
        for row in self.rows:
            seen[kind := row["failed"].partition(":")[0]] += 1
            if seen[kind] <= most:
                yield row

    def _draw(self, axes: "Axes") -> None:
        rows = list(self._worst_of_each_kind(_DRAWN_OF_A_KIND))[::-1]
        colours = ["#d55e00" if row["rejected"] else "#0072b2" for row in rows]
        bars = axes.barh(range(len(rows)), [100 * row["peak"] for row in rows], color=colours)
        labels = [f"{r['rejected']:,} rejected" if r["rejected"] else "" for r in rows]
        axes.bar_label(bars, labels, padding=4, fontsize=9, bbox={"color": "white", "pad": 0.5})
        axes.set_yticks(range(len(rows)), [row["failed"] for row in rows], parse_math=False)
        intact = 100 * self.document["intact"]["peak"]
        axes.axvline(intact, color="black", linestyle=":", linewidth=1)
        axes.set_xlabel("Peak after the failure (%); the dotted line is the peak before it")
        axes.set_title("The worst failures of each kind")
        axes.margins(x=0.2, y=0.02)


def try_failures(
    scenario: Scenario, what_if: WhatIf, workers: Workers, out: Path | None = None
) -> Failures:
    """Each part fails on top of those in `what_if`, and every slot is planned as `plan` would."""
    topology, portable = scenario.planned_topology, for_workers(scenario, workers)
    outage = parse_outage(what_if.failures, topology)
    parts = _parts(topology, outage)
    scenario.check_seed()
    folder = Failures.folder(out, scenario)
    with folder.locked() if folder else nullcontext(), progress_bar() as show:
        show("planning with no failure", 0, len(parts))
        unharmed = plans(scenario, what_if.load, outage)
        first = next(unharmed)
        intact = _summary(degraded(topology, outage), outage, chain([first], unharmed))
        del intact["moved"], intact["notes"]
        tasks = [partial(_try, portable, what_if.load, outage, part, first) for part in parts]
        rows: list[Row] = []
        with closing(in_order(tasks, workers)) as outcomes:
            while len(rows) < len(tasks):
                show("planning around failures", len(rows), len(parts))
                rows.append(next(outcomes))
        rows.sort(key=lambda row: (-row["rejected"], -row["peak"]))
        document = head_of(scenario, what_if) | {"intact": intact, "failures": rows}
        answer = Failures(topology.name, document)
        if folder:
            folder.save(answer.files())
    return answer


def _parts(whole: Topology, outage: Outage) -> list[Part]:
    """Those that still work. The last controller cannot fail, as in a run."""
    left, dead = degraded(whole, outage), ids_of(outage, "switch")
    return [
        *(Part("link", (link.a, link.b)) for link in left.links),
        *(Part("switch", (each.id,)) for each in left.switches if each.id not in dead),
        *(Part("middlebox", (each.id,)) for each in left.switches if each.middlebox),
        *(Part("controller", (e.id,)) for e in left.controllers if len(left.controllers) > 1),
    ]


def _try(scenario: Scenario, load: float, outage: Outage, part: Part, first: SlotPlan) -> Row:
    """`first` is the first slot's plan before the part fails."""
    failed = outage | {part}
    # With --max-moved, `plan` counts from the plan of the whole network, whatever else is down.
    start = None if outage and scenario.options.max_moved is not None else first
    # A copy, because one that has loaded a user's algorithm can no longer be sent to a worker.
    own = copy(scenario)
    left = degraded(own.planned_topology, failed)
    return {"failed": str(part)} | _summary(left, failed, plans(own, load, failed, start))


def _summary(left: Topology, outage: Outage, made: Iterable[SlotPlan]) -> Row:
    """Of all slots. What has `moved`, and the notes on that, are of the first."""
    dead, rejected, cut_off = ids_of(outage, "switch"), list[str](), 0
    first = top = next(made := iter(made))
    for plan in chain([first], made):
        top = max(top, plan, key=lambda each: each.metrics.peak)
        pairs = zip(plan.slot.flows, plan.decisions, strict=True)
        lost = [flow for flow, decision in pairs if not decision.accepted]
        rejected += [flow.id for flow in lost]
        cut_off += sum(flow.source in dead or flow.destination in dead for flow in lost)
    return {
        "rejected": len(rejected),
        "peak": top.metrics.peak,
        "moved": float(first.metrics.moved or 0),
        "cut_off": cut_off,
        "fullest": name_of(queue) if (queue := fullest(slot_result(left, top))) else "",
        "peak_slot": top.slot.number,
        "notes": "; ".join(first.notes),
        "rejected_flows": list(dict.fromkeys(rejected)),
    }

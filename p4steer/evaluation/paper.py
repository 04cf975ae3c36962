"""The evaluation of Liu et al. (section V): its experiments, and its claims beside our figures."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from control_plane.planning.model.plan import Options
from p4steer.evaluation.design import FLOWS, Experiment
from p4steer.evaluation.summary import Summary
from p4steer.evaluation.sweep import write_csv
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots

RUNS, SLOTS_A_RUN = 30, 20
QUICK_RUNS, QUICK_SLOTS_A_RUN = 3, 2
HEADLINE_FLOWS, HEADLINE_RATIO = 20, 0.2
_OPT_TIME_LIMIT_S = 2.0
_ALGORITHMS = ("rl_rfrd", "rdmar", "mat", "joint")


@dataclass(frozen=True)
class Claim:
    """That `algorithm`'s `metric` differs from `baseline`'s: by `paper`, or just in its sign."""

    figure: str
    topology: str
    flows: int
    metric: str
    algorithm: str
    baseline: str
    paper: str


def experiments(runs: int, slots: int) -> list[Experiment]:
    """Run r has the seed r. As in the paper, paths are simple and `opt` runs on ITALYNET only."""
    options = Options(redirect_ratio=HEADLINE_RATIO, simple_paths=True)
    return [
        Experiment(
            topology,
            [draw_slots(topology, run, slots, max(counts)) for run in range(runs)],
            {name: name for name in algorithms},
            options,
            counts,
            HEADLINE_FLOWS,
            opt_time_limit_s=_OPT_TIME_LIMIT_S,
        )
        for topology, counts, algorithms in (
            (italynet(), (8, 11, 14, 17, 20), (*_ALGORITHMS, "opt")),
            (fattree(), (20, 24, 32, 40), _ALGORITHMS),
        )
    ]


def _claims() -> Iterator[Claim]:
    for topology, fairness, response, middle, most in (
        ("italynet", "+8.1%", "-9.7%", 14, 20),
        ("fattree", "+4.2%", "-14.1%", 24, 40),
    ):
        for figure, flows, metric, algorithm, baseline, paper in (
            ("5", HEADLINE_FLOWS, "fairness", "rl_rfrd", "rdmar", fairness),
            ("6", HEADLINE_FLOWS, "response_time_s", "rl_rfrd", "rdmar", response),
            ("6", HEADLINE_FLOWS, "response_time_s", "mat", "rl_rfrd", "over +100%"),
            ("6", HEADLINE_FLOWS, "response_ms", "rl_rfrd", "rdmar", response),
            ("6", HEADLINE_FLOWS, "response_ms", "mat", "rl_rfrd", "over +100%"),
            ("7", middle, "accept_ratio", "rl_rfrd", "rdmar", "higher"),
            ("7", most, "accept_ratio", "mat", "rl_rfrd", "higher"),
            ("8", most, "mean_hops", "rl_rfrd", "rdmar", "higher"),
            ("8", most, "mean_hops", "mat", "rdmar", "lower"),
            ("9", most, "eta2", "rl_rfrd", "rdmar", "lower"),
            ("10", most, "rule_utilisation", "mat", "rl_rfrd", "higher"),
            ("11", most, "middlebox_utilisation", "mat", "rl_rfrd", "higher"),
            ("III", HEADLINE_FLOWS, "cpu_seconds", "rl_rfrd", "rdmar", "lower"),
            ("III", HEADLINE_FLOWS, "cpu_seconds", "rl_rfrd", "mat", "lower"),
            ("ours", HEADLINE_FLOWS, "objective", "joint", "rl_rfrd", "none"),
        ):
            yield Claim(figure, topology, flows, metric, algorithm, baseline, paper)


def write_claims(summary: Summary, folder: Path) -> None:
    """Each claim with the relative change that we measure, and that change's 95% interval."""
    rows = []
    for claim in _claims():
        place = (claim.topology, FLOWS, claim.flows)
        change = summary.change(
            (*place, claim.algorithm, claim.metric), (*place, claim.baseline, claim.metric)
        )
        if claim.metric == "response_ms" and not change:
            continue  # No packets were sent.
        rows.append((*astuple(claim), change and change.mean, change and change.ci95))
    write_csv(folder / "claims.csv", [*(f.name for f in fields(Claim)), "change", "ci95"], rows)

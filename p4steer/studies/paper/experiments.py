"""The evaluation of Liu et al. (section V): its experiments, and its claims beside our figures."""

from collections.abc import Sequence

from control_plane.planning.model.plan import Options
from p4steer.results.tables import as_csv
from p4steer.studies.paper.claims import (
    HEADLINE_FLOWS,
    OTHER_CLAIMS,
    OURS,
    VERDICTS,
    figure_claims,
    finding_of,
)
from p4steer.studies.sweeps.design import Experiment
from p4steer.studies.sweeps.figures import CHARTS
from p4steer.studies.sweeps.summary import Summary
from p4steer.studies.sweeps.sweep import Conclusion
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots

RUNS, SLOTS_A_RUN = 30, 20
QUICK_SLOTS_A_RUN = 2
HEADLINE_RATIO = 0.2
OPTIONS = Options(redirect_ratio=HEADLINE_RATIO, simple_paths=True)
NETWORKS = {"italynet": italynet, "fattree": fattree}
_FLOW_COUNTS = {"italynet": (8, 11, 14, 17, 20), "fattree": (20, 24, 32, 40)}
_OPT_TIME_LIMIT_S = 2.0
_ALGORITHMS = ("rl_rfrd", "rdmar", "mat", "joint")


def experiments(
    runs: int, slots: int, networks: Sequence[str] = tuple(NETWORKS)
) -> list[Experiment]:
    """Run r has the seed r. As in the paper, paths are simple and `opt` runs on ITALYNET only."""
    result = []
    for network in networks:
        topology, counts = NETWORKS[network](), _FLOW_COUNTS[network]
        algorithms = (*_ALGORITHMS, "opt") if network == "italynet" else _ALGORITHMS
        result.append(
            Experiment(
                topology,
                [draw_slots(topology, run, slots, max(counts)) for run in range(runs)],
                {name: name for name in algorithms},
                OPTIONS,
                counts,
                HEADLINE_FLOWS,
                opt_time_limit_s=_OPT_TIME_LIMIT_S,
            )
        )
    return result


def against_the_paper(summary: Summary) -> Conclusion:
    """All the paper's figures, and each claim with the change that we measure and its verdict."""
    rows = [
        finding.row
        for network in NETWORKS
        for claim in (*figure_claims(network), *OTHER_CLAIMS)
        if (finding := finding_of(claim, network, summary))
    ]
    verdicts = [row["verdict"] for row in rows if row["figure"] != OURS]
    holds, fails, ties, undecided = map(verdicts.count, VERDICTS)
    sentences = [
        f"Of {len(verdicts)} claims of the paper, we confirm {holds}, contradict {fails} and "
        f"cannot decide {ties + undecided}, under our default assumptions.",
        "claims.csv has each claim with its 95% interval; --assumptions tries other assumptions.",
    ]
    charts = [chart for chart in CHARTS if chart.means(summary)]
    return Conclusion(sentences, charts, {"claims.csv": as_csv(rows)})

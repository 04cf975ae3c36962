"""What Liu et al. claim in their Figures 5 to 11 and Table III, and the test of a claim."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from p4steer.studies.sweeps.design import FLOWS
from p4steer.studies.sweeps.summary import Change, Series, Summary

Verdict = Literal["holds", "fails", "tie", "undecided"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)

HEADLINE_FLOWS = 20
OURS = "ours"
_BY_MARGIN = "the same by the paper's margin"
# The paper's gains in fairness and response time, Figure 7's middle flow count, and the largest.
_PAPER = {"italynet": (0.081, -0.097, 14, 20), "fattree": (0.042, -0.141, 24, 40)}


@dataclass(frozen=True)
class Claim:
    """That `algorithm`'s `metric` is higher than `baseline`'s, or lower, by more than `margin`.

    `margin` is a relative change, and `text` is the same for both networks.
    """

    figure: str
    text: str
    flows: int
    metric: str
    algorithm: str
    baseline: str
    is_higher: bool
    margin: float = 0.0

    @property
    def paper(self) -> str:
        if self.figure == OURS:
            return "none"
        if self.margin >= 1:
            return f"over {self.margin:+.0%}"
        return f"{self.margin:+.1%}" if self.margin else "higher" if self.is_higher else "lower"


@dataclass(frozen=True)
class Finding:
    topology: str
    claim: Claim
    change: Change

    @property
    def verdict(self) -> Verdict:
        """It holds or fails only if the whole interval lies on one side of the margin."""
        low, high, margin = self.change.low, self.change.high, self.claim.margin
        if low is None or high is None:
            return "undecided"
        if low == high == margin:
            return "tie"
        if low <= margin <= high:
            return "undecided"
        return "holds" if (low > margin) == self.claim.is_higher else "fails"

    @property
    def row(self) -> dict[str, object]:
        claim, change = self.claim, self.change
        return {
            "figure": claim.figure,
            "topology": self.topology,
            "flows": claim.flows,
            "metric": claim.metric,
            "algorithm": claim.algorithm,
            "baseline": claim.baseline,
            "paper": claim.paper,
            "change": change.mean,
            "ci95": change.ci95,
            "low": change.low,
            "high": change.high,
            "runs": change.runs,
            "verdict": self.verdict,
            "claim": claim.text,
        }


def figure_claims(topology: str) -> list[Claim]:
    """Those of Figures 5 to 11, each at the number of flows that the paper's text names."""
    fairer, quicker, middle, most = _PAPER[topology]
    some, ours, static = HEADLINE_FLOWS, "rl_rfrd", "rdmar"
    fairness = Claim("5", "rl_rfrd is fairer than rdmar", some, "fairness", ours, static, True)
    claims = [fairness, replace(fairness, text=_BY_MARGIN, margin=fairer)]
    for how, time in (("measured", "response_ms"), ("modelled", "response_time_s")):
        text = f"rl_rfrd responds sooner than rdmar, {how}"
        claims += [
            sooner := Claim("6", text, some, time, ours, static, False),
            replace(sooner, text=f"{_BY_MARGIN}, {how}", margin=quicker),
            Claim("6", f"mat takes over twice as long, {how}", some, time, "mat", ours, True, 1.0),
        ]
    rules, boxes = "rule_utilisation", "middlebox_utilisation"
    return [
        *claims,
        Claim("7", "rl_rfrd accepts more than rdmar", middle, "accept_ratio", ours, static, True),
        Claim("7", "mat accepts more than rl_rfrd", most, "accept_ratio", "mat", ours, True),
        Claim("8", "rl_rfrd has longer paths than rdmar", most, "mean_hops", ours, static, True),
        Claim("8", "mat has shorter paths than rdmar", most, "mean_hops", "mat", static, False),
        Claim("9", "rl_rfrd loads links less than rdmar", most, "eta2", ours, static, False),
        Claim("10", "mat fills rule tables more than rl_rfrd", most, rules, "mat", ours, True),
        Claim("11", "mat loads middleboxes more than rl_rfrd", most, boxes, "mat", ours, True),
    ]


OTHER_CLAIMS = tuple(
    Claim(figure, text, HEADLINE_FLOWS, metric, algorithm, baseline, False)
    for figure, text, metric, algorithm, baseline in (
        ("III", "rl_rfrd plans faster than rdmar", "cpu_seconds", "rl_rfrd", "rdmar"),
        ("III", "rl_rfrd plans faster than mat", "cpu_seconds", "rl_rfrd", "mat"),
        (OURS, "joint has a lower objective than rl_rfrd", "objective", "joint", "rl_rfrd"),
    )
)


def finding_of(claim: Claim, topology: str, summary: Summary) -> Finding | None:
    """None if the sweep has no figure for the claim, as when it sent no packets."""
    place = (topology, FLOWS, claim.flows)
    ours, theirs = (
        Series(*place, each, claim.metric) for each in (claim.algorithm, claim.baseline)
    )
    change = summary.change(ours, theirs)
    return Finding(topology, claim, change) if change else None

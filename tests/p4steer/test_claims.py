"""The test of a claim, and the settings that `reproduce --assumptions` tests claims in."""

import math
from dataclasses import replace

import pytest

from control_plane.errors import InvalidPlan
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot
from p4steer.studies.paper import lifetimes
from p4steer.studies.paper.assumptions import SETTINGS, Setting, Study
from p4steer.studies.paper.claims import Claim, finding_of
from p4steer.studies.paper.lifetimes import ReleasingMat, SlotBySlot
from p4steer.studies.sweeps.design import Point
from p4steer.studies.sweeps.measuring import perform
from p4steer.studies.sweeps.summary import Summary
from p4steer.studies.sweeps.tasks import Task
from tests.builders import flow, network, slot_of
from tests.commands import p4steer
from tests.p4steer.test_sweeps import rows
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots
from traffic.simulation import Simulation


def finding(ours, theirs, is_higher=True, margin=0.0):
    summary = Summary(
        (Point("t", "flows", 1, name, run), [{"m": value}])
        for name, values in (("a", ours), ("b", theirs))
        for run, value in enumerate(values)
    )
    return finding_of(Claim("1", "", 1, "m", "a", "b", is_higher, margin), "t", summary)


def test_a_change_has_students_interval_on_the_logarithms():
    change = finding([1, 20, 400], [1, 10, 100]).change
    spread = math.exp(4.3027 * math.log(2) / 3**0.5)
    assert (change.mean, change.low, change.high) == pytest.approx(
        (1, 2 / spread - 1, 2 * spread - 1), 1e-4
    )
    assert finding([1, 2], [2, 1]).change.mean == 0


@pytest.mark.parametrize(
    ("ours", "is_higher", "margin", "verdict"),
    [
        ([1.10, 1.11, 1.12], True, 0, "holds"),
        ([1.10, 1.11, 1.12], False, 0, "fails"),
        ([1.10, 1.11, 1.12], True, 0.1, "undecided"),
        ([1.10, 1.11, 1.12], True, 0.2, "fails"),
        ([0.90, 0.91, 0.92], False, -0.05, "holds"),
        ([0.90, 0.91, 0.92], False, -0.2, "fails"),
        ([1.0, 1.1, 1.5], True, 0, "undecided"),
        ([2], True, 0, "undecided"),
        ([1, 1, 1 + 2e-16], True, 0, "tie"),
        ([1, 1, 1], True, 0.1, "fails"),
    ],
)
def test_a_verdict_needs_the_whole_interval(ours, is_higher, margin, verdict):
    assert finding(ours, [1, 1, 1], is_higher, margin).verdict == verdict


def test_a_setting_changes_its_one_assumption():
    tree = fattree()
    [drawn] = draw_slots(tree, 3, flows=20)

    def described(*setting):
        changed, [slot] = Setting(*setting).network(tree), Setting(*setting).slots(tree, 3, 1)
        rate = slot.flows[19].rate_mbps / drawn.flows[19].rate_mbps
        assert replace(slot.flows[19], rate_mbps=0) == replace(drawn.flows[19], rate_mbps=0)
        return rate, changed.controllers[3].capacity, changed.switches[9].rules, len(slot.flows)

    assert described("default", 1) == (1, 18000, 400, 20)
    assert described("rate", 4) == (4, 18000, 400, 20)
    assert described("controller_load", 0.4) == (1, 2500, 400, 20)
    assert described("rule_budget", 0.25) == (1, 18000, 100, 20)
    assert described("lifetime", 4) == (1, 18000, 400, 80)


def test_every_algorithm_plans_every_slot_of_every_setting_once():
    planned = [
        (setting, point.algorithm, point.run, slot.number)
        for setting, point, task in Study(["italynet"], 2, 2, Simulation()).tasks()
        for slot in task.slots
    ]
    assert len(planned) == len(set(planned)) == len(SETTINGS) * 5 * 2 * 2


def test_flows_that_last_keep_their_resources_from_later_ones():
    line, slot = network("ab"), slot_of(*(flow("ab", rate=mbps) for mbps in (60, 50, 50, 40)))
    plan = plan_slot(line, slot, SlotBySlot(1))
    assert [each.accepted for each in plan.decisions] == [True, False, False, True]


def test_redirecting_counts_the_requests_of_flows_that_last():
    line = network("ab", domains="a b")
    slot = slot_of(flow("ab", requests=10), flow("ab", requests=10))
    assert [each.report_hop for each in plan_slot(line, slot, SlotBySlot(1)).decisions] == [0, 1]


@pytest.mark.parametrize(("algorithm", "ratio"), [("rl_rfrd", 0.2), ("rdmar", 0)])
def test_flows_that_last_one_slot_are_planned_as_usual(algorithm, ratio):
    [slot], options = draw_slots(italynet(), 1, flows=20), Options(redirect_ratio=ratio)
    usual, lasting = (plan_slot(italynet(), slot, a, options) for a in (algorithm, SlotBySlot(20)))
    assert lasting.decisions == usual.decisions


@pytest.mark.parametrize(
    ("holding", "accepted", "busiest"),
    [(0, "yyyyn", 1.8), (1, "ynyyn", 1.2), (2, "ynynn", 0.9)],
)
def test_mat_accepts_more_as_it_releases_sooner(holding, accepted, busiest):
    slot = slot_of(*(flow("ab", rate=mbps) for mbps in (60, 60, 30, 30, 101)))
    plan = ReleasingMat(holding).checked_plan(network("ab"), slot, Options())
    assert "".join("ny"[each.accepted] for each in plan.decisions) == accepted
    assert plan.metrics.eta2 == pytest.approx(busiest)


def test_a_mat_that_releases_too_soon_is_caught(monkeypatch):
    mat = lifetimes.mat
    monkeypatch.setattr(lifetimes, "mat", lambda *given: mat(*given[:3], holding=0))
    slot = slot_of(flow("ab", rate=60), flow("ab", rate=60))
    with pytest.raises(InvalidPlan, match="link a to b is given 120"):
        ReleasingMat(1).checked_plan(network("ab"), slot, Options())


def test_each_run_has_its_own_service_times():
    def response_ms(rate):
        slot = slot_of(flow("ab", rate=rate, requests=50))
        task = Task(network("ab"), (slot,), "", "rl_rfrd", Options(), simulation=Simulation())
        return perform(task).rows[0]["response_ms"]

    assert response_ms(1) == response_ms(1) != response_ms(2)


def test_the_sweep_of_assumptions_gives_a_verdict_for_each_claim_and_setting(tmp_path):
    command = [
        "reproduce",
        "--assumptions",
        "--quick",
        "--topology=italynet",
        "--out=.",
        "--jobs=1",
    ]
    done = p4steer(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    claims = rows(tmp_path / "assumptions.csv")
    verdicts = {(row["assumption"], row["claim"]): row["verdict"] for row in claims}
    assert len(verdicts) == len(claims) == 5 * 20
    assert verdicts["default", "mat@holding-0 accepts more than rl_rfrd"] == "tie"
    assert verdicts["lifetime", "mat@holding-0 accepts more than rl_rfrd"] == "holds"
    assert verdicts["lifetime", "mat accepts more than rl_rfrd"] == "fails"
    assert (tmp_path / "assumptions.pdf").stat().st_size > 5000

    packets = p4steer(*command, "--runs=1", "--backend=simulator", "--duration=0.02", cwd=tmp_path)
    assert packets.stdout.startswith("25 tasks, 19 of them already finished"), packets.stderr
    measured = [row for row in rows(tmp_path / "assumptions.csv") if row["metric"] == "response_ms"]
    assert [row["assumption"] for row in measured] == ["default", "controller_load"] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reproduce --topology=italy", "did you mean 'italynet'"),
        ("reproduce --assumptions --slots=0", "number of slots must be from 1"),
        ("reproduce --assumptions --backend=simulator --loads=2", "takes no --loads"),
        ("compare --topology=italynet --algorithm=joint@split-chain", "mean 'split-chains'"),
        (
            "compare --topology=italynet --algorithm=mat@split-chains",
            "--split-chains has no effect on mat",
        ),
    ],
)
def test_a_sweep_that_cannot_be_done_says_why(tmp_path, arguments, message):
    done = p4steer(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not list(tmp_path.iterdir())

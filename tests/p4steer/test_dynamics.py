"""Steering while things change: plans, measurements, and failures."""

import asyncio
import json
from contextlib import suppress
from dataclasses import replace
from unittest.mock import AsyncMock, Mock

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control_plane.controllers.local.admission import Admission
from control_plane.planning.model.plan import Options
from control_plane.planning.planner import checked_plan
from data_plane.pcap import read_frames
from p4steer.experiment.handover import hand_over
from p4steer.inputs.failures import parse_failures
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics
from p4steer.run import run_scenario
from p4steer_base.errors import InputError
from tests.builders import flow, network, routes, slot_of
from tests.commands import inputs, p4steer
from tests.lab import decide
from traffic.flows.macroflow import Slot

#  a - b - d      Two ways from a to d, each with a middlebox for A. Only b has B.
#   \- c -/
DIAMOND = network("abd acd", {"b": "AB", "c": "A"}, "ab c d")
FLOWS = slot_of(flow("ad", "A", 10, 30), flow("ad", "A", 10, 30), flow("da", "B", 5, 20)).flows


@pytest.fixture
def run(runner):
    def run(backend, slots, topology=DIAMOND, **dynamics):
        numbered = tuple(Slot(number, tuple(flows)) for number, flows in enumerate(slots))
        scenario = Scenario(topology, numbered, "rl_rfrd", Options())
        result = runner.run(run_scenario(scenario, backend, dynamics=Dynamics(**dynamics)))
        assert [verdict.mismatches for _, verdict in result.slots] == [()] * len(slots)
        return result.slots

    return run


def change(lab, flows, decisions):
    """Hand over from the installed plan to these decisions."""
    old, slot = lab.flows, Slot(1, tuple(flows))

    async def planning():
        return checked_plan(lab.wiring.topology, slot, decisions, Options())

    lab.plan, installed, handover = lab.run(
        hand_over(lab.testbed, lab.workload(), old, slot, planning)
    )
    lab.flows = installed.flows
    return handover


def test_twenty_changes_of_plan_lose_no_packet_and_leave_nothing(lab):
    plans = [("abcde", 1, 0), ("abxde", 3, 2), ("abmbcde", 2, 4), ("abcde", 4, 4)]
    steady, moving = flow("ea", "B", name="steady"), flow("ae", "AD")
    lab.install([moving, steady], [decide(*plans[0]), decide("edcba", 0, 0, "steady")])
    root = psutil.Process(lab.testbed.children[1].process.pid)
    counts, memory, by_new_plan = [], [], 0
    for turn in range(1, 21):
        passing = flow("me", name=f"passing{turn}")
        decisions = [
            decide(*plans[turn % 4]),
            lab.flows[1].decision,
            decide("mbcde", name=passing.id),
        ]
        handover = change(lab, [moving, steady, passing], decisions)
        assert (handover.lost, handover.astray, handover.changed_flows) == (0, 0, 1)
        assert handover.by_old_plan + handover.by_new_plan == handover.sent > 0
        by_new_plan += handover.by_new_plan
        counts.append(len(lab.read("classify", "redirect", "direct", "chain").readings))
        memory.append(root.memory_info().rss)
    assert by_new_plan > 0
    assert counts[4:] == counts[:-4]
    assert memory[-1] < 1.1 * memory[4]
    assert {r.rule.match["label"] for r in lab.read("admit").readings} <= {
        f.label for f in lab.flows
    }
    assert lab.play(first_port=1000).mismatches == ()


def test_an_unchanged_flow_causes_no_write_even_at_a_new_rate(lab):
    lab.install([flow("ae", "A")], [decide("abcde", 1, 2)])
    assert change(lab, [flow("ae", "A", rate=20)], [decide("abcde", 1, 2)]).rule_writes == 0


def test_a_flow_that_does_not_compress_is_measured_and_then_planned_so(run):
    # Believed to shrink to 6, f0 takes the detour through m for the sake of the thin link.
    topology = network("abc bm", {"m": "A", "c": "A"}, mbps={"bc": 20})
    flows = slot_of(flow("ac", "A", compressible=False)).flows
    (first, learning), (second, informed) = run("embedded", [flows] * 2, topology, feedback=True)
    assert (routes(first), routes(second)) == (["abmbc"], ["abc"])
    assert learning.notes == ("flow f0 was planned at ratio 0.6, measured at ratio 1",)
    assert (second.slot.flows[0].ratio, informed.notes) == (1, ())
    assert max(link.error for link in informed.links) < 0.02


def test_without_feedback_a_false_declaration_fails_the_verdict(lab):
    lab.install([flow("ae", "A", compressible=False)], [decide("abcde", 3)])
    assert lab.play().mismatches == (
        "flow f: function A at d had the ratio 1; planned 0.6",
        "link d to e carried 10 Mbit/s; planned 6",
    )


@pytest.mark.parametrize(
    ("what", "reason"),
    [
        ("link:b,a", ""),
        ("switch:b", "no middlebox has B"),
        ("middlebox:b", "no middlebox has B"),
    ],
)
def test_flows_are_planned_again_around_a_failure(run, backend, what, reason):
    (before, failing), (after, _) = run(backend.name, [FLOWS] * 2, failures=(f"{what}@0",))
    assert sorted(routes(before)[:2]) == ["abd", "acd"]
    disruption = failing.seen.disruption
    assert disruption.recoveries[0].recovery_seconds > 0
    assert failing.packets.delivered < failing.packets.sent
    for decisions in (disruption.decisions, after.decisions):
        assert [decision.reason for decision in decisions] == ["", "", reason]
        assert {decision.route[decision.middlebox_hop] for decision in decisions[:2]} == {"c"}


@pytest.mark.parametrize(
    ("what", "flat", "root", "living"),
    [("c0", False, "root", 2), ("root", False, "c0", 3), ("root", True, "c1", 2)],
)
def test_established_flows_lose_nothing_when_a_controller_dies(
    run, backend, what, flat, root, living
):
    # Each microflow has four packets, so all have asked well before the middle of the slot.
    flows = [replace(each, requests=5, frame_bytes=200) for each in FLOWS]
    slots = run(backend.name, [flows] * 2, failures=(f"controller:{what}@0",), flat=flat)
    (_, failing), (after, following) = slots
    assert failing.packets.delivered == failing.packets.sent
    assert (failing.seen.disruption.root, len(following.controllers)) == (root, living)
    assert after.metrics.accepted == 3


PARTS = [
    "link:a,b",
    "link:c,d",
    "switch:b",
    "switch:a",
    "middlebox:c",
    "controller:c1",
    "controller:root",
]


@settings(max_examples=4)
@given(
    failures=st.dictionaries(st.sampled_from(PARTS), st.integers(0, 1), min_size=2, max_size=3),
    slots=st.lists(
        st.lists(st.sampled_from(FLOWS), min_size=2, unique=True), min_size=3, max_size=3
    ),
)
def test_no_mix_of_changes_and_failures_delivers_a_packet_without_its_chain(run, failures, slots):
    asked = tuple(f"{part}@{slot}" for part, slot in failures.items())
    verdicts = [verdict for _, verdict in run("embedded", slots, failures=asked, continuous=True)]
    assert sum(verdict.packets.delivered for verdict in verdicts) > 0
    assert {result.misrouted for verdict in verdicts for result in verdict.flows} == {0}


def test_a_busy_controller_is_measured_to_be_slower(run):
    """Lower bounds only: 40 requests against a capacity of 50 wait longer than their service."""
    [(_, verdict)] = run(
        "embedded", [[flow("ab", requests=40)]], network("ab", requests=50), seconds_a_slot=2
    )
    setup = verdict.seen.setup_time
    assert setup.requests == 40
    assert 1 / 50 < setup.mean_s < setup.p99_s


def test_the_oldest_entries_make_room_and_only_a_full_queue_refuses(runner):
    async def flood():
        switch = Mock(write_like=AsyncMock(), packet_outs=list, drain=AsyncMock())
        switch.name, switch.schema.tables = "a", {"admit": Mock(match_fields=[], size=1000)}
        each = Mock(report_switch="a")
        admission = Admission(switch, lambda _: each, 1, None)
        for number in range(30_000):
            admission.on_request((1, number), b"")
        with suppress(TimeoutError):
            await asyncio.wait_for(admission.serve(), 0.1)
        return admission, sum(len(call.args[0]) for call in switch.send.mock_calls)

    admission, released = runner.run(flood())
    assert (admission.microflows, released, admission.refused) == (30_000, 20_000, 10_000)
    assert 500 < len(admission.admitted) <= 1000
    assert [*admission.admitted] == [(1, n) for n in range(20_000)[-len(admission.admitted) :]]


def test_a_failure_from_the_command_line_is_reported_and_is_no_error(tmp_path):
    flows = "slot,source,destination,rate_mbps,requests,chain\n0,d,a,5,20,B\n1,d,a,5,20,B\n"
    more = ["--backend", "embedded", "--fail", "middlebox:b@0", "--continuous", "--json"]
    done = p4steer("run", *inputs(tmp_path, DIAMOND, flows), *more, cwd=tmp_path)
    failure = json.loads(done.stdout)["slots"][0]["measured"]["failure"]
    assert (done.returncode, failure["parts"][0]["what"]) == (0, "middlebox:b")
    assert failure["packets_lost"] > 0
    assert "f0 is now rejected: no middlebox has B" in done.stderr


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["switch"], "write KIND:WHAT"),
        (["switch:b@0:soon"], "write the time as @SLOT:SECONDS"),
        (["switch:b@0:1.5"], "a slot lasts 1 s, so 1.5 s is not within it"),
        (["swich:b@0"], "did you mean 'switch'"),
        (["link:a,d@0"], "unknown link 'a,d'"),
        (["middlebox:a@0"], "unknown middlebox 'a'"),
        (["switch:b@7"], "the run has no slot 7"),
        (["link:a,b@0", "link:b,a@1"], "has already failed"),
        ([f"controller:c{n}@0" for n in range(3)], "at least one local controller"),
        (["controller:c0@0", "freeze:c0@1"], "has already failed"),
        (["freeze:b@0"], "unknown controller 'b'"),
    ],
)
def test_failures_that_cannot_be(texts, message):
    with pytest.raises(InputError, match=message):
        parse_failures(texts, DIAMOND, [0, 1], flat=False)


@pytest.mark.parametrize(
    ("failures", "repair", "message"),
    [
        ([], "link:a,b@1", "link:a,b has not failed"),
        (["link:a,b@1"], "link:a,b@1", "link:a,b has not failed"),
        (["middlebox:b@0", "switch:b@0"], "middlebox:b@1", "repair switch:b"),
    ],
)
def test_repairs_that_cannot_be(failures, repair, message):
    with pytest.raises(InputError, match=message):
        parse_failures(failures, DIAMOND, [0, 1], False, [repair])


def test_a_repaired_switch_is_used_again_and_its_captures_are_whole(runner, backend, tmp_path):
    scenario = Scenario(DIAMOND, tuple(Slot(n, FLOWS) for n in range(3)), "rl_rfrd", Options())
    dynamics = Dynamics(failures=("switch:b@0",), repairs=("switch:b@1",))
    running = run_scenario(scenario, backend.name, dynamics=dynamics, out=tmp_path, pcap=True)
    (first, failing), (_, repairing), (last, whole) = runner.run(running).slots
    assert failing.mismatches == repairing.mismatches == whole.mismatches == ()
    assert routes(last) == routes(first)
    captured = [len(frame) for _, frame in read_frames(tmp_path / "pcaps/a-b.pcap")]
    last_slot = whole.seen.link_bytes["a", "b"]
    assert sum(size for size in captured if size > 14) > 1.2 * last_slot > 0

"""Packets through the whole system, unchanged on every backend."""

import asyncio
import time
from itertools import combinations, pairwise

import pytest

from control_plane.controllers.messages import ControllerSettings
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import plan_slot
from tests.builders import flow
from tests.lab import LAB_NETWORK, decide
from traffic.flows.macroflow import Slot

CHAINS = ["".join(names) for size in range(1, 5) for names in combinations("ABCD", size)]


def carried_mbps(verdict):
    return {"".join(link.ends): link.measured_mbps for link in verdict.links}


def requests(verdict):
    return [controller.requests for controller in verdict.controllers]


def passes(lab, flows, decisions):
    lab.install(flows, decisions)
    verdict = lab.play()
    assert verdict.mismatches == ()
    assert verdict.packets.delivered == verdict.packets.sent > 0
    return verdict


@pytest.mark.parametrize(
    ("report_hop", "expected"), [(0, [7, 0, 0]), (2, [0, 7, 0]), (4, [0, 0, 7])]
)
def test_requests_reach_the_controller_of_the_report_switch(lab, report_hop, expected):
    verdict = passes(lab, [flow("ae", requests=7)], [decide("abcde", None, report_hop)])
    assert requests(verdict) == expected
    assert carried_mbps(verdict) == pytest.approx(dict.fromkeys(["ab", "bc", "cd", "de"], 10), 0.02)


@pytest.mark.parametrize(
    "hop", range(5), ids=["source", "before report", "at report", "after report", "destination"]
)
@pytest.mark.parametrize(("chain", "after_mbps"), [("A", 6), ("D", 20)])
def test_the_rate_changes_at_the_middlebox(lab, hop, chain, after_mbps):
    verdict = passes(lab, [flow("ae", chain)], [decide("abcde", hop, 2)])
    links = enumerate(pairwise("abcde"))
    expected = {a + b: after_mbps if at >= hop else 10 for at, (a, b) in links}
    assert carried_mbps(verdict) == pytest.approx(expected, 0.02)
    assert requests(verdict) == [0, 4, 0]


@pytest.mark.parametrize("report_hop", [0, 1, 2, 3, 5])
def test_a_route_turns_back_at_its_middlebox(lab, report_hop):
    verdict = passes(lab, [flow("ae", "B")], [decide("abmbcde", 2, report_hop)])
    assert carried_mbps(verdict) == pytest.approx(
        {"ab": 10, "bm": 10, "mb": 15, "bc": 15, "cd": 15, "de": 15}, 0.02
    )


def test_a_route_uses_one_link_before_and_after_its_middlebox(lab):
    verdict = passes(lab, [flow("ae", "A")], [decide("abcdxbcde", 4, 6)])
    assert carried_mbps(verdict)["bc"] == pytest.approx(16, 0.02)


@pytest.mark.parametrize(("route", "hop"), [("a", 0), ("aba", 1)])
def test_a_flow_ends_where_it_starts(lab, route, hop):
    verdict = passes(lab, [flow("aa", "AB")], [decide(route, hop)])
    assert len(verdict.links) == len(route) - 1


@pytest.mark.parametrize("chain", [*CHAINS, "DA", "DCBA", "AA", "TA", "IBI", "ZD"])
def test_each_function_of_a_chain_has_its_ratio(lab, chain):
    verdict = passes(lab, [flow("ae", chain)], [decide("abcde", 1, 2)])
    steps = [reading for reading in lab.seen.readings if reading.rule.table == "chain"]
    steps.sort(key=lambda reading: reading.rule.match["step"])
    assert [reading.packets for reading in steps] == [verdict.packets.sent] * (len(chain) + 1)
    sizes = [reading.bytes for reading in steps]
    assert sizes[-1] == lab.seen.link_bytes["b", "c"]
    ratios = {"A": 0.6, "B": 1.5, "C": 0.8, "D": 2, "Z": 0.2, "I": 1, "T": 576 / 500}
    measured = [after / before for before, after in pairwise(sizes)]
    assert measured == pytest.approx([ratios[name] for name in chain], 0.02)


def test_a_compressor_leaves_a_fifth(lab):
    verdict = passes(lab, [flow("ae", "Z")], [decide("abcde", 1)])
    assert carried_mbps(verdict)["bc"] == pytest.approx(2, 0.02)


@pytest.mark.parametrize("frame_bytes", [None, 60, 1514])
def test_a_tunnel_adds_76_bytes_to_every_frame(lab, frame_bytes):
    verdict = passes(lab, [flow("ae", "T", frame_bytes=frame_bytes)], [decide("abcde", 1)])
    before, after = lab.seen.link_bytes["a", "b"], lab.seen.link_bytes["b", "c"]
    assert before == (frame_bytes or 500) * verdict.packets.sent
    assert after - before == 76 * verdict.packets.sent


@pytest.mark.parametrize(("chain", "ratio"), [("A", 0.3), ("A", 0.95), ("AB", 2.0), ("BD", 1.1)])
def test_a_flow_gives_its_own_ratio(lab, chain, ratio):
    verdict = passes(lab, [flow("ae", chain, ratio=ratio)], [decide("abcde", 1)])
    assert carried_mbps(verdict)["bc"] == pytest.approx(10 * ratio, 0.02)


def test_flows_with_the_same_ends_keep_their_own_routes(lab):
    flows = [flow("ae", "A", name="f"), flow("ae", "D", rate=3, name="g")]
    verdict = passes(lab, flows, [decide("abcde", 1), decide("abxde", 2, 3, "g")])
    carried = carried_mbps(verdict)
    assert (carried["cd"], carried["xd"]) == pytest.approx((6, 6), 0.02)


def test_a_rejected_flow_is_dropped_at_its_first_switch(lab):
    flows = [flow("ae", "A", name="f"), flow("ea", "B", name="g")]
    verdict = passes(lab, flows, [decide("abcde", 1), Decision("g", reason="no room")])
    rejected = verdict.flows[1]
    assert (rejected.sent, rejected.dropped_at_source, rejected.delivered) == (4, 4, 0)
    assert "ed" not in carried_mbps(verdict)
    assert requests(verdict) == [4, 0, 0]


def test_a_visit_takes_one_steering_rule_and_the_last_slot_leaves_none(lab):
    passes(lab, [flow("ea", "AB")], [decide("edxba", 2, 1)])
    passes(lab, [flow("ae", "A", requests=3)], [decide("abmbcde", 2, 3)])
    rules = {f"{r.rule.switch}: {r.rule}" for r in lab.read("redirect", "direct").readings}
    assert rules == {
        "a: redirect label=1 step=0 -> forward(port=1)",
        "b: redirect label=1 step=0 -> forward(port=3)",
        "m: redirect label=1 step=0 -> process_and_forward(port=1)",
        "b: direct label=1 step=1 -> forward(port=2)",
        "c: direct label=1 step=1 -> forward(port=2)",
        "d: direct label=1 step=1 -> forward(port=2)",
        "e: direct label=1 step=1 -> forward(port=0)",
    }
    assert [reading.rule.switch for reading in lab.read("admit").readings] == ["b"] * 3


def test_admitted_microflows_do_not_ask_again(lab):
    passes(lab, [flow("ae", requests=5)], [decide("abcde")])
    assert lab.play().packets.delivered > 0
    assert lab.seen.requests["c0"].packet_ins == 0


def test_the_running_controllers_reach_the_offline_plan(lab):
    flows = [
        flow(ends, chain, 90 + 7 * n, 20 + n, f"f{n}")
        for n, (ends, chain) in enumerate(zip(["ae", "me", "ea"] * 5, CHAINS, strict=True))
    ]
    slot, options = Slot(0, tuple(flows)), Options(redirect_ratio=0.5)
    offline = plan_slot(LAB_NETWORK, slot, "rl_rfrd", options)
    assert 0 < offline.metrics.redirected < offline.metrics.accepted < len(flows)
    assert lab.run(lab.testbed.plan(slot, "rl_rfrd", options)).decisions == offline.decisions


def test_idle_microflows_expire(labs, backend):
    lab = labs(LAB_NETWORK, backend, settings=ControllerSettings(idle_timeout_s=1.0))
    passes(lab, [flow("ae")], [decide("abcde")])
    deadline = time.monotonic() + 30
    while lab.read("admit").readings and time.monotonic() < deadline:
        lab.run(asyncio.sleep(0.2))
    assert lab.read("admit").readings == ()
    assert lab.play().passed  # So each microflow has asked again.

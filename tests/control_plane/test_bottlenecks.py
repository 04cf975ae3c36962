"""What a plan says about the resources that limit it."""

import json

import pytest

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import plan_slot
from p4steer.results.documents import as_json
from p4steer.results.tables import slot_result
from p4steer.views.terminal import plain_console, print_slot
from tests.builders import flow, network, slot_of


def plan(topology, *flows, algorithm="joint", **options):
    return plan_slot(topology, slot_of(*flows), algorithm, Options(**options))


def named(limits):
    return {(each.kind, "".join(each.at)) for each in limits}


def test_the_links_of_a_cut_limit_eta2_in_the_direction_of_the_traffic():
    flows = [flow(a + b, rate=5) for a in "abc" for b in "def"] * 2
    found = plan(network("abca defd ad be"), *flows).bottlenecks
    assert named(found.eta2_limits) == {("link", "ad"), ("link", "be")}
    assert (found.most_accepted, found.acceptance_limits) == (18, ())


def test_a_full_middlebox_limits_eta2_with_the_link_that_takes_the_rest():
    mbps = {"ab": 1000, "bd": 1000, "bc": 50}
    topology = network("abd bc", {"b": "I", "c": "I"}, mbps=mbps, box_mbps=45)
    found = plan(topology, *[flow("ad", "I", rate=1)] * 80).bottlenecks
    assert named(found.eta2_limits) == {("link", "bc"), ("link", "cb"), ("middlebox", "b")}
    assert found.least_eta2 == pytest.approx(0.7, rel=0.01)


def test_one_large_flow_is_named_in_place_of_links():
    found = plan(network("abd acd"), flow("ad", rate=1), flow("ad", rate=80)).bottlenecks
    assert (found.least_eta2, named(found.eta2_limits)) == (0.8, {("flow", "f1")})


@pytest.mark.parametrize(
    ("scarce", "limits"),
    [
        ({"mbps": {"bc": 55}}, {("link", "bc")}),
        ({"box_mbps": 55}, {("middlebox", "b")}),
        ({"requests": 22}, {("controller", "c0")}),
        ({"rules": 5}, {("rules", "a"), ("rules", "b"), ("rules", "c")}),
    ],
)
def test_each_kind_of_resource_bounds_the_accepted_flows(scarce, limits):
    planned = plan(network("abc", {"b": "I"}, **scarce), *[flow("ac", "I")] * 8)
    assert planned.metrics.accepted == planned.bottlenecks.most_accepted == 5
    assert named(planned.bottlenecks.acceptance_limits) == limits


@pytest.mark.parametrize(("redirect_ratio", "most"), [(0, 2), (1, 4)])
def test_other_controllers_count_only_if_flows_may_be_redirected(redirect_ratio, most):
    topology = network("ab", domains="a b", requests=9)
    planned = plan(topology, *[flow("ab")] * 6, redirect_ratio=redirect_ratio)
    assert planned.bottlenecks.most_accepted == most


def test_a_flow_that_fits_no_single_path_is_not_counted():
    planned = plan(network("abd acd"), flow("ad", rate=120), flow("ad"))
    assert planned.bottlenecks.most_accepted == 1


def test_opt_lowers_the_bound_to_what_it_proves():
    case = network("abd acd"), *[flow("ad", rate=60)] * 4
    assert plan(*case).bottlenecks.most_accepted == 3
    assert plan(*case, algorithm="opt", time_limit_s=600).bottlenecks.most_accepted == 2


@pytest.mark.parametrize(
    ("flows", "line"),
    [
        (4, "No plan has its fullest link below 80.0%, because of link b to c."),
        (7, "No plan accepts more than 5 of the 7 flows, because of link b to c."),
    ],
)
def test_the_screen_and_the_json_name_the_limits(capsys, flows, line):
    planned = plan(topology := network("abc", mbps={"bc": 50}), *[flow("ac")] * flows)
    print_slot(plain_console(), slot_result(topology, planned))
    assert f"  {line}" in capsys.readouterr().out.splitlines()
    slot = json.loads(as_json(slot_result(topology, planned).document))
    [limit] = slot["eta2_limits"]
    assert limit == {"kind": "link", "at": ["b", "c"], "share": pytest.approx(1, abs=0.05)}
    assert (slot["most_accepted"], len(slot["acceptance_limits"])) == (min(flows, 5), flows > 5)

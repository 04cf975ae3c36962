"""The hash of a shared flow, and how its buckets are divided among the routes."""

import random
from collections import Counter
from statistics import fmean, pvariance

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_plane.planning.model.plan import Decision, Route
from control_plane.rules.labelling import MAX_FLOWS_A_SLOT, label_flows
from control_plane.rules.shares import blocks_of, divide
from p4steer_base.errors import InputError
from tests.builders import flow
from traffic.flows.buckets import BUCKETS, bucket_of
from traffic.flows.match import Microflow

WEIGHTS = st.lists(st.floats(0.001, 1), min_size=2, max_size=8)


def routes_of(weights):
    return [Route(each / sum(weights), ("a", f"x{n}", "d"), 1) for n, each in enumerate(weights)]


@pytest.mark.parametrize(
    "microflow",
    [
        lambda trial, n: Microflow(4, 0x0A000001, 0x0A004002 + trial, 17, (1024 + n, 9)),
        lambda trial, n: Microflow(4, 0x0A000001, 0x0A004002, 6, (1024 + 64 * trial + n, 80)),
        lambda trial, n: Microflow(4, 0x0A000001 + (n << 8), 0x0A004002 + trial, 1, None),
        lambda trial, n: Microflow(6, (n << 64) + 1, (trial << 100) + 1, 17, (53, 53)),
        lambda trial, n: Microflow(4, 7, 7, 17, (1024 + n, 5000 + 64 * trial - n)),
    ],
    ids=["destinations", "ports", "no ports", "ipv6", "one sum"],
)
def test_microflows_that_count_up_miss_their_shares_as_chance_would(microflow):
    """Of 64, those in half of the buckets have the binomial mean 32 and variance 16."""
    trials = [[bucket_of(microflow(trial, n)) for n in range(64)] for trial in range(400)]
    for bit in (1, 16, 128):
        counts = [sum(bucket & bit > 0 for bucket in each) for each in trials]
        assert fmean(counts) == pytest.approx(32, abs=0.7)
        assert pvariance(counts) == pytest.approx(16, rel=0.25)


@given(WEIGHTS)
def test_the_rules_give_each_bucket_one_route_and_each_route_its_share(weights):
    routes = routes_of(weights)
    matched = [(b, number) for block, number in blocks_of(divide(routes)) for b in block]
    assert sorted(matched) == list(enumerate(divide(routes)))
    assert all(block.start % len(block) == 0 for block, _ in blocks_of(divide(routes)))
    counts = Counter(divide(routes))
    assert all(abs(counts[n] - BUCKETS * each.share) < 1 for n, each in enumerate(routes))


@given(st.lists(WEIGHTS, min_size=2, max_size=4))
def test_new_shares_move_no_more_buckets_than_they_must(plans):
    before = divide(old := routes_of(plans[0]))
    for new in map(routes_of, plans[1:]):
        after = divide(new, old, before)
        assert Counter(after) == Counter(divide(new))
        moved = sum(a != b for a, b in zip(before, after, strict=True))
        assert moved == (Counter(after) - Counter(before)).total()
        old, before = new, after


def test_the_rules_stay_few_however_often_the_shares_change():
    draw, old, division, most = random.Random(0), (), (), 0
    for _ in range(200):
        new = routes_of([draw.uniform(0.5, 1) for _ in range(4)])
        old, division = new, divide(new, old, division)
        most = max(most, len(blocks_of(division)))
    assert most < BUCKETS / 5


def test_a_microflow_that_must_move_keeps_its_middlebox():
    old = [Route(0.5, tuple("abd"), 1), Route(0.5, tuple("acd"), 1)]
    new = [Route(0.5, tuple("axcd"), 2), Route(0.5, tuple("axbd"), 2)]
    assert divide(new, old, divide(old)) == tuple(1 - number for number in divide(old))


def test_routes_keep_their_labels_when_only_the_shares_change():
    def labelled(weights, before=()):
        decision = Decision("f", routes=tuple(routes_of(weights)))
        return label_flows([flow("ad", "A")], [decision], before, before)

    [old] = labelled([3, 1])
    [new] = labelled([1, 3], [old])
    assert new.label == old.label
    assert [(e.label, e.decision) for e in new.branches[::-1]] == [
        (e.label, e.decision) for e in old.branches
    ]
    assert not {*labelled([1, 2, 1], [old])[0].labels} & {*old.labels}


def test_each_route_counts_towards_the_flows_of_a_slot():
    count = MAX_FLOWS_A_SLOT // 2 + 1
    decision = Decision("f", routes=tuple(routes_of([1, 1])))
    with pytest.raises(InputError, match="each route of a shared flow counts as one"):
        label_flows([flow("ad")] * count, [decision] * count)

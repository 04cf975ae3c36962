"""A few dozen schedules. `make schedules` plays thousands."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from control_plane.controllers.root.update import Updater
from control_plane.rules import pinning, rulebook
from control_plane.rules.labelling import label_flows
from data_plane.switch.p4runtime.arbitration import Arbiter
from tests.schedules.drawing import draw_schedule, sharing
from tests.schedules.playing import play_seed

CALM = [seed for seed in range(40) if draw_schedule(seed).is_calm]
STATEFUL = [seed for seed in range(300) if draw_schedule(seed).topology.keeps_state]
TAKEOVERS = [
    seed
    for seed in range(40)
    if any(each.event.part.kind == "controller" for each in draw_schedule(seed).faults)
]


@pytest.mark.parametrize("seed", [*range(36), 68])
def test_a_schedule(seed):
    outcome = play_seed(seed)
    assert outcome.problems == []
    assert outcome.delivered > 0


def test_surges_lead_to_new_plans_beside_faults():
    schedules = (draw_schedule(seed) for seed in range(40))
    assert any(play_seed(e.seed).new_plans for e in schedules if e.surges and e.faults)


def test_connections_stay_on_middleboxes_that_drain_beside_faults():
    assert any(play_seed(seed).kept for seed in STATEFUL if draw_schedule(seed).faults)


@pytest.mark.parametrize("table", ["keep", "remember"])
def test_the_search_finds_a_connection_that_changes_middlebox(monkeypatch, table):
    pin_rules = rulebook._pin_rules
    monkeypatch.setattr(
        rulebook, "_pin_rules", lambda each: (e for e in pin_rules(each) if e.table != table)
    )
    assert "a connection of" in problems_of(filter(answers_through_state, STATEFUL))


def answers_through_state(seed):
    first, *later = (schedule := draw_schedule(seed)).changes
    answered = (e for e in first.flows if e.replies == "same" and {"A", "I"} & {*e.chain})
    return schedule.is_calm and any(e in later[0].flows and e.requests < 40 for e in answered)


def test_a_seed_replays_exactly_in_another_process():
    script = "from tests.schedules.playing import play_seed; print(play_seed(13).digest)"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == play_seed(13).digest != play_seed(14).digest


def problems_of(seeds):
    return next(filter(None, ("; ".join(play_seed(seed).problems) for seed in seeds)), "")


def test_the_search_finds_rules_that_go_before_their_last_packet(monkeypatch):
    install = Updater.install

    async def hasty(updater, *arguments, **keywords):
        await install(updater, *arguments, **keywords)
        await updater.configure(replace(updater.configuration, retiring=(), staged=()))

    monkeypatch.setattr(Updater, "install", hasty)
    calm = (draw_schedule(seed) for seed in range(200) if draw_schedule(seed).is_calm)
    assert " lost " in problems_of(each.seed for each in calm if not each.topology.keeps_state)


def test_the_search_finds_replies_that_take_another_route(monkeypatch):
    replies_of = rulebook.replies_of

    def mirrored(each):
        return replace(replies_of(each), division=each.division[::-1])

    monkeypatch.setattr(rulebook, "replies_of", mirrored)
    assert "a reply of" in problems_of(seed for seed in range(40) if shares_replies(seed))


def shares_replies(seed):
    first = draw_schedule(seed).changes[0]
    return first.algorithm is sharing and any(e.replies == "same" and e.chain for e in first.flows)


@pytest.mark.parametrize("seed", TAKEOVERS[:4])
def test_a_schedule_on_switches_that_remember_the_highest_election_id(monkeypatch, seed):
    """The specification has them do so, and then no lower id becomes primary. BMv2 does not."""
    elect, highest = Arbiter._elect, {}

    def remembering(arbiter):
        clients = arbiter._clients
        highest[arbiter] = max([highest.get(arbiter, 0), *(e.election_id for e in clients)])
        if any(each.election_id == highest[arbiter] for each in clients):
            return elect(arbiter)
        arbiter.primary = None
        return False

    monkeypatch.setattr(Arbiter, "_elect", remembering)
    assert play_seed(seed).problems == []


def test_the_search_finds_two_flows_with_one_label(monkeypatch):
    def all_alike(*arguments):
        return [replace(each, label=1) for each in label_flows(*arguments)]

    monkeypatch.setattr(pinning, "label_flows", all_alike)
    assert "arrived" in problems_of(CALM)

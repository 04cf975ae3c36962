"""A few dozen schedules. `make schedules` plays thousands."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from control_plane.controllers import updating
from control_plane.controllers.updating import Updater
from control_plane.rules.labelling import label_flows
from tests.schedules.drawing import draw_schedule
from tests.schedules.playing import play_seed

CALM = [seed for seed in range(40) if draw_schedule(seed).is_calm]


@pytest.mark.parametrize("seed", range(36))
def test_a_schedule(seed):
    outcome = play_seed(seed)
    assert outcome.problems == []
    assert outcome.delivered > 0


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
    assert " lost " in problems_of(CALM)


def test_the_search_finds_two_flows_with_one_label(monkeypatch):
    def all_alike(*arguments):
        return [replace(each, label=1) for each in label_flows(*arguments)]

    monkeypatch.setattr(updating, "label_flows", all_alike)
    assert "arrived" in problems_of(CALM)

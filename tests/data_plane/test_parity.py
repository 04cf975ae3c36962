"""The embedded switch against BMv2: the same output bytes, packet-ins, counters and errors."""

import json

import pytest

from data_plane.backends.catalogue import BACKENDS
from tests.data_plane.parity import RECORDED_SEEDS, RECORDING, answers, program_digest
from tests.data_plane.small_programs import NAMES, small_answers


@pytest.mark.parametrize("seed", RECORDED_SEEDS)
def test_against_the_recording_of_bmv2(runner, backend, seed):
    recording = json.loads(RECORDING.read_text())
    assert recording["program"] == program_digest(), (
        "record again: python -m tests.data_plane.parity"
    )
    recorded = recording["seeds"][str(seed)]
    ports = {output.split()[0] for each in recorded for output in each["outputs"]}
    assert ports == {"1", "2", "3", "4", "510"}
    assert runner.run(answers(backend, seed, recorded)) == recorded


@pytest.mark.parametrize("seed", range(10, 14))
def test_against_a_running_bmv2(runner, seed):
    if lacks := BACKENDS["bmv2"].missing():
        pytest.skip("; ".join(lacks))
    embedded = runner.run(answers(BACKENDS["embedded"], seed))
    assert sum(len(each["outputs"]) for each in embedded) > 50
    assert runner.run(answers(BACKENDS["bmv2"], seed, embedded)) == embedded


@pytest.mark.parametrize("name", NAMES)
def test_small_programs_against_the_recording_of_bmv2(runner, backend, name):
    recorded = json.loads(RECORDING.read_text())["small"][name]
    assert sum(map(len, recorded)) > 60
    assert runner.run(small_answers(backend, name, expected=recorded)) == recorded


@pytest.mark.parametrize("name", NAMES)
def test_small_programs_against_a_running_bmv2(runner, name):
    if lacks := BACKENDS["bmv2"].missing():
        pytest.skip("; ".join(lacks))
    embedded = runner.run(small_answers(BACKENDS["embedded"], name, seed=1))
    assert sum(map(len, embedded)) > 60
    assert runner.run(small_answers(BACKENDS["bmv2"], name, 1, embedded)) == embedded

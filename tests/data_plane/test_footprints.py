"""Fetching ahead must change no result."""

import ctypes

import numba
import pytest

from data_plane.simulator.arrivals import ARRIVALS
from data_plane.simulator.datagrams import _choose_microflow, foreseen_microflow, next_time
from data_plane.simulator.records import Source, source_at


@numba.njit
def send_next(address, foresees):
    source = source_at(address)
    next_time(source)
    foreseen = foreseen_microflow(source) if foresees else -1
    chosen = _choose_microflow(source)
    source.sent += 1
    return foreseen, chosen


@pytest.mark.parametrize("arrivals", range(len(ARRIVALS)), ids=ARRIVALS)
def test_a_source_foresees_its_microflows_and_sends_as_it_would_have(arrivals):
    plain, foreseeing = (
        Source(packets=500, microflows=40, concurrent=10, span_ps=1e9, random=1, arrivals=arrivals)
        for _ in range(2)
    )
    for _ in range(plain.packets):
        _, chosen = send_next(ctypes.addressof(plain), False)
        assert send_next(ctypes.addressof(foreseeing), True) == (chosen, chosen)
    assert bytes(foreseeing) == bytes(plain)

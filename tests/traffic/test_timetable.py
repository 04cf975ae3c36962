"""When each frame is due."""

from types import SimpleNamespace

import pytest

from traffic.synthetic.timetable import evenly


@pytest.mark.parametrize(
    ("seconds", "times"), [(4, [1, 2, 3]), (0, [0, 0, 0])], ids=["over a time", "at once"]
)
def test_every_frame_is_due_once(seconds, times):
    streams = [SimpleNamespace(flow=SimpleNamespace(id=n), packets=n) for n in (2, 1)]
    due = list(evenly(streams, seconds))
    assert [at for at, _, _ in due] == times
    assert sorted(each[1:] for each in due) == [(0, 0), (0, 1), (1, 0)]

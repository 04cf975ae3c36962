"""What the one progress bar puts on a terminal."""

import io

import pytest
from rich.console import Console

from p4steer.views.bar import progress_bar


def shown(steps, is_terminal=True, **look):
    console = Console(
        file=io.StringIO(), force_terminal=is_terminal, no_color=True, _environ={"TERM": "xterm"}
    )
    with progress_bar(console, **look) as show:
        for step in steps:
            show(*step)
    return console.file.getvalue()


@pytest.mark.parametrize(("in_percent", "count"), [(False, "3/4"), (True, "75%")])
def test_the_bar_follows_the_latest_activity_and_keeps_its_name_as_text(in_percent, count):
    steps = [("starting", 0, None), ("[red]b", 0, 4), ("[red]b", 3, 4)]
    last = shown(steps, in_percent=in_percent).rpartition("[red]b")[2]
    assert count in last and "starting" not in last


def test_a_file_gets_no_bar():
    assert shown([("planning", 1, 2)], is_terminal=False).strip() == ""

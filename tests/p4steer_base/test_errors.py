"""Warnings."""

import logging

from p4steer_base.errors import warn, warn_only_once


def test_a_command_gives_each_warning_once(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("p4steer"), "filters", [])
    warn_only_once()
    for message in "aba":
        warn(message)
    assert caplog.messages == ["warning: a", "warning: b"]

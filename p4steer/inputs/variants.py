"""An algorithm's name with options of its own, such as joint@split-chains@max-routes=2."""

from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import ALGORITHMS
from p4steer_base.errors import InputError, unknown
from p4steer_base.settings import flag_of

# The seed also draws the flows, which all the algorithms of a comparison share.
_FIELDS = {flag_of(e).removeprefix("--"): e for e in fields(Options) if e.name != "seed"}


def split_variant(name: str) -> tuple[str, dict[str, Any]]:
    """The algorithm, and the options after it. Any other @ may be part of a file's name."""
    settings: dict[str, Any] = {}
    while (parts := name.rpartition("@"))[0]:
        flag, has_value, text = parts[2].partition("=")
        if flag not in _FIELDS:
            if parts[0].partition("@")[0] in ALGORITHMS and ".py" not in parts[2]:
                raise InputError(unknown(f"option after {parts[0]}@", flag, _FIELDS))
            break
        if (_FIELDS[flag].type is bool) == bool(has_value):
            raise InputError(f"{name}: write @{flag}{'' if has_value else '=VALUE'}")
        name, value = parts[0], text if has_value else True
        with suppress(ValueError):
            value = float(text)  # type: ignore[assignment]
        settings[_FIELDS[flag].name] = value
    return name, settings


def apply_variant(name: str, options: Options) -> tuple[str, Options]:
    algorithm, settings = split_variant(name)
    return algorithm, replace(options, **settings)

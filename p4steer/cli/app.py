"""The command line."""

import functools
import gc
import io
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from data_plane.child import preloading, use_library_settings
from p4steer import __version__
from p4steer.cli import live, own_p4, questions, setup, slots, sweeps
from p4steer.cli.parameters import Command, command
from p4steer_base.errors import warn_only_once

_CHILDREN = (
    "control_plane.controllers",
    "data_plane.emulation.emulator",
    "data_plane.emulation.switch_bank",
)


def _with_children_preloaded(function: Callable[..., None]) -> Callable[..., None]:
    """While the command imports its own modules, another core imports its child processes'."""

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        has_children = sys.platform == "linux" and arguments["setup"].backend != "simulator"
        with preloading(*_CHILDREN) if has_children else nullcontext():
            function(**arguments)

    return run


COMMANDS = (
    *(slots.plan, _with_children_preloaded(slots.run), sweeps.compare, sweeps.reproduce),
    *(questions.whatif, questions.place, own_p4.run_p4),
    *(live.up, live.status, live.rules, live.trace, live.replay, live.shell, live.host),
    *(live.capture, live.fail, live.repair, live.apply, live.down),
    *(setup.convert, setup.doctor),
)
# At Python's default of 700, a large run spends an eighth of its time looking for garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Plan traffic-aware middlebox steering, and check the plan on P4 switches.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"p4steer {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


for function in COMMANDS:
    app.command(cls=Command)(command(function))
# Its arguments are BMv2's, which it parses by itself.
_PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True}
app.command(context_settings=_PASS_THROUGH, add_help_option=False)(command(setup.switch))


def main() -> None:
    use_library_settings()
    warn_only_once()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Names may not fit the terminal's code.
    try:
        app()
    finally:
        gc.freeze()  # Or Python would search everything for garbage several times as it exits.

"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from control_plane.planning.model.plan import Options
from p4steer.output.exits import reporting_errors

Topology = Annotated[
    str, typer.Option(help="fattree, fattree:K, italynet, a TopoHub name, or a file.")
]
Flows = Annotated[Path | None, typer.Option(help="A CSV or demand file. Default: drawn flows.")]
Algorithm = Annotated[
    str, typer.Option(help="rl_rfrd, joint, opt, rdmar, mat, shortest, or your FILE.py:FUNCTION.")
]
Backend = Annotated[str, typer.Option(help="auto, bmv2, mininet, embedded or, for run, simulator.")]
Slots = Annotated[
    int | None, typer.Option(help="Take the first N slots. Default: a file's all, or one drawn.")
]
Demands = Annotated[int, typer.Option(help="How many of a demand matrix's largest to take.")]
Out = Annotated[Path | None, typer.Option(help="The results folder. Default: one under results/.")]
AllowPrograms = Annotated[
    bool, typer.Option("--allow-programs", help="Run the programs that the topology names.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]

# Each field of Options, with its flag and its help.
_PLANNING = {
    "seed": ("--seed", "Seeds the drawn flows, the payloads and any random search."),
    "redirect_ratio": ("--redirect-ratio", "The largest share of a slot's flows to redirect."),
    "omega": ("--omega", "The weight of controller imbalance against link utilisation."),
    "stretch": ("--stretch", "How much longer the way through a report switch may be."),
    "time_limit_s": ("--time-limit", "Seconds a slot for joint (default: fixed work) or opt (10)."),
    "simple_paths": ("--simple-paths", "Let no route come to a switch twice."),
    "randomised_rounding": ("--randomised-rounding", "Have L_RD draw routes by their LP shares."),
    "rate_blind": ("--rate-blind", "Plan as if no middlebox changed a rate."),
    "allow_overload": ("--allow-overload", "Keep a rate-blind plan even if it overfills links."),
    "split_chains": (
        "--split-chains",
        "Let joint, opt or your own use several middleboxes a flow.",
    ),
}


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Report a command's errors, and spell its `options` parameter out as the planning flags."""
    signature = inspect.signature(function)
    parameters = [each for each in signature.parameters.values() if each.name != "options"]
    takes_options = "options" in signature.parameters
    for name, (flag, text) in _PLANNING.items() if takes_options else ():
        field = inspect.signature(Options).parameters[name]
        annotation = Annotated[field.annotation, typer.Option(flag, help=text)]  # type: ignore[name-defined]
        parameters.append(field.replace(kind=field.KEYWORD_ONLY, annotation=annotation))

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        with reporting_errors():
            if takes_options:
                arguments["options"] = Options(**{name: arguments.pop(name) for name in _PLANNING})
            function(**arguments)

    run.__dict__["__signature__"] = signature.replace(parameters=parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run

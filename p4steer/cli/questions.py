"""`whatif` and `place`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from control_plane.planning.model.plan import Options
from p4steer.cli.parameters import Json, Without
from p4steer.cli.sweeps import Out
from p4steer.inputs.settings import Inputs, WhatIf
from p4steer.studies.settings import DEFAULT_ALGORITHM, Addition, Workers

if TYPE_CHECKING:
    from p4steer.inputs.scenario import Scenario
    from p4steer.studies.questions.answer import Answer

Network = Annotated[Inputs, Without("algorithm")]
Algorithm = Annotated[str, typer.Option(help="Any that `plan` takes.")]


def whatif(
    inputs: Network,
    what_if: WhatIf,
    workers: Workers,
    options: Options,
    saving: Out,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    json: Json = False,
) -> None:
    """Plan around each single link, switch, middlebox and controller, and show the worst."""
    from p4steer.studies.questions.failures import try_failures

    scenario, out = _scenario(replace(inputs, algorithm=algorithm), options, saving.out, "whatif")
    _show(try_failures(scenario, what_if, workers, out), out, json)


def place(
    inputs: Network,
    addition: Addition,
    what_if: WhatIf,
    workers: Workers,
    options: Options,
    saving: Out,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    json: Json = False,
) -> None:
    """Choose the switches where more middleboxes most lower the peak, and write the topology."""
    from p4steer.studies.questions.placement import place_middleboxes

    scenario, out = _scenario(replace(inputs, algorithm=algorithm), options, saving.out, "place")
    _show(place_middleboxes(scenario, addition, what_if, workers, out), out, json)


def _scenario(
    inputs: Inputs, options: Options, out: Path | None, command: str
) -> tuple["Scenario", Path]:
    from p4steer.inputs.scenario import load_scenario
    from p4steer.results.folder import default_folder

    scenario = load_scenario(**vars(inputs), options=options)
    return scenario, out or default_folder(scenario.topology, command)


def _show(answer: "Answer", out: Path, json: bool) -> None:
    from p4steer.results.documents import as_json
    from p4steer.studies.display import print_answer

    if json:
        sys.stdout.write(as_json(answer.document))
        return
    print_answer(answer.sentences(), {"": answer.short_table()})
    print(f"Results: {out}")

"""`whatif` and `place` from Python."""

from dataclasses import replace
from typing import Any

from control_plane.planning.model.plan import Algorithm, Options
from p4steer.inputs.scenario import FlowsLike, TopologyLike
from p4steer.inputs.settings import Inputs, Saving, WhatIf
from p4steer.library import lists_settings, scenario_and_settings
from p4steer.studies.questions.failures import Failures, try_failures
from p4steer.studies.questions.placement import Placement, place_middleboxes
from p4steer.studies.settings import DEFAULT_ALGORITHM, Addition, Workers


@lists_settings(Inputs, WhatIf, Saving, Workers, Options)
def whatif(
    topology: TopologyLike,
    flows: "FlowsLike | None" = None,
    *,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    **settings: Any,
) -> Failures:
    """Plan around each single link, switch, middlebox and controller. The inputs are `plan`'s."""
    scenario, (what_if, saving, workers) = scenario_and_settings(
        topology, flows, algorithm, settings, WhatIf, Saving, Workers
    )
    return try_failures(scenario, what_if, _only_if_asked(workers), saving.out)


@lists_settings(Addition, Inputs, WhatIf, Saving, Workers, Options)
def place(
    topology: TopologyLike,
    flows: "FlowsLike | None" = None,
    *,
    add: int,
    algorithm: str | Algorithm = DEFAULT_ALGORITHM,
    **settings: Any,
) -> Placement:
    """Choose the switches where `add` more middleboxes most lower the peak of all slots."""
    scenario, (addition, what_if, saving, workers) = scenario_and_settings(
        topology, flows, algorithm, settings | {"add": add}, Addition, WhatIf, Saving, Workers
    )
    return place_middleboxes(scenario, addition, what_if, _only_if_asked(workers), saving.out)


def _only_if_asked(workers: Workers) -> Workers:
    """A worker imports the user's script again, which few scripts are written for."""
    return workers if workers.jobs or workers.scheduler else replace(workers, jobs=1)

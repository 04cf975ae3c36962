"""Opening a results folder again."""

import json
from pathlib import Path, PurePath

from control_plane.planning.model.plan import Options
from control_plane.planning.planner import topology_for
from p4steer.inputs.forecasts import outlooks
from p4steer.inputs.scenario import load_scenario
from p4steer.inputs.settings import Forecasting
from p4steer.results.documents import FORMAT, Document
from p4steer.views.program_results import COMMAND, P4Results
from p4steer.views.results import Results
from p4steer_base.errors import InputError
from traffic.flows.macroflow import Slot

_DOCUMENTS = ("result.json", "plan.json")


def read_results(folder: str | Path) -> Results:
    """The results that a run, `plan` or `up` saved in a folder, whichever release it was."""
    if not isinstance(folder, str | PurePath):
        raise InputError(f"folder must be a path, not {folder!r:.60}")
    given = Path(folder)
    files = [given] if given.name in _DOCUMENTS else [given / name for name in _DOCUMENTS]
    if not (path := next((each for each in files if each.is_file()), None)):
        raise InputError(f"{folder}: has no result.json; give the --out folder of a run")
    try:
        return _results(json.loads(path.read_bytes()), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not valid JSON: {error.msg}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path}: is not a result of the files beside it: {cause}") from None


def _results(document: Document, path: Path) -> Results:
    if document["format"] != FORMAT:
        raise InputError(f"{path}: has the format {document['format']!r}, and this reads {FORMAT}")
    if document.get("command") == COMMAND:
        results: Results = P4Results(document)
        known = {}
    else:
        inputs = (path.with_name(name) for name in ("topology.json", "flows.csv"))
        scenario = load_scenario(*inputs, options=Options(seed=document["options"]["seed"]))
        results = Results(topology_for(scenario.topology, document["algorithm"]), document)
        # A slot with no flows has no row in flows.csv, and adds nothing to a forecast.
        case = Forecasting(**document.get("forecasting", {})), scenario.options.seed
        every = outlooks(scenario.slots, *case, document.get("load", 1))
        known = {each.expected.number: (each.expected, each.actual) for each in every}
    for entry in document["slots"]:
        slot, actual = known.get(entry["slot"], (Slot(entry["slot"], ()), None))
        if [each.id for each in slot.flows] != [each["id"] for each in entry.get("flows", ())]:
            raise ValueError(f"flows.csv has other flows in slot {slot.number}")
        if known and "metrics" not in entry:
            raise KeyError("metrics")
        results.add(slot, entry, actual)
    results.summary()  # So that a damaged file is found now.
    return results

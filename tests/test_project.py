"""The project's own rules: which way imports run."""

import ast
import graphlib
import re

import pytest

from data_plane.simulator import records
from p4steer.results import columns
from p4steer.results.__main__ import manual
from tests.commands import ROOT

BASE = "p4steer_base"  # Every package may import it.
MAY_IMPORT = {
    BASE: set(),
    "p4src": set(),
    "topologies": set(),
    "traffic": {"topologies"},
    "control_plane": {"p4src", "topologies", "traffic"},
    "data_plane": {"p4src", "topologies"},
    "p4steer": {"p4src", "topologies", "traffic", "control_plane", "data_plane"},
}
# The switch reads capture files too. It may see nothing else of the traffic that checks it.
CAPTURE_READER = "traffic.captures.records"


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                if (package, node.module) != ("data_plane", CAPTURE_READER):
                    imported.add(node.module.split(".")[0])
            elif isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
    assert imported & {*MAY_IMPORT, "tests", "benchmarks"} <= MAY_IMPORT[package] | {package, BASE}


# The folders of p4steer/, each of which may import those before it.
LAYERS = [
    "inputs",
    "experiment",
    "checking",
    "results",
    "views",
    "planning",
    "run",
    "library",
    "own_p4",
    "studies",
    "live",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_scenario_passes_through_the_layers_once(layer):
    files = [*(ROOT / "p4steer" / layer).rglob("*.py"), *(ROOT / "p4steer").glob(f"{layer}.py")]
    used = {name for file in files for name in re.findall(r"from p4steer\.(\w+)", file.read_text())}
    assert files
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_p4steer_holds_only_entry_points_beside_its_folders():
    loose = {path.stem for path in (ROOT / "p4steer").glob("*.py")}
    assert loose == {"__init__", "__main__", "planning", "run", "library"}


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    imports = {}
    for path in (path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py")):
        nodes = [e for e in ast.walk(ast.parse(path.read_text())) if isinstance(e, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[module] = names | {node.module for node in nodes}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("p4steer.studies.workers") < order.index("p4steer.studies.sweeps.sweep")


def test_the_manual_lists_the_columns_as_they_are_declared():
    """If not, run `python -m p4steer.results > docs/columns.md`."""
    assert (ROOT / "docs/columns.md").read_text() == manual() + "\n"


def test_every_counter_of_the_simulator_s_queues_is_a_column():
    assert tuple(each.name for each in columns.QUEUE_COUNTERS) == records.QUEUE_COUNTERS

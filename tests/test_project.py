"""The project's own rules: which way imports run, and that the manual's examples work."""

import ast
import json
import re
import shlex
import subprocess
import sys

import pytest

from tests.commands import ROOT, p4steer

MAY_IMPORT = {
    "p4src": set(),
    "topologies": set(),
    "traffic": {"topologies"},
    "control_plane": {"p4src", "topologies", "traffic"},
    "data_plane": {"p4src", "topologies"},
    "p4steer": {"p4src", "topologies", "traffic", "control_plane", "data_plane"},
}
# The switch reads capture files too. It may see nothing else of the traffic that checks it.
CAPTURE_READER = "traffic.packets.capture_records"


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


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
    assert imported & {*MAY_IMPORT, "tests", "benchmarks"} <= MAY_IMPORT[package] | {package}


# The folders of p4steer/, each of which may import those before it.
LAYERS = ["inputs", "experiment", "checking", "output", "run", "evaluation", "live", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_scenario_passes_through_the_layers_once(layer):
    files = [*(ROOT / "p4steer" / layer).rglob("*.py"), *(ROOT / "p4steer").glob(f"{layer}.py")]
    used = {name for file in files for name in re.findall(r"from p4steer\.(\w+)", file.read_text())}
    assert files
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_p4steer_holds_only_entry_points_beside_its_folders():
    loose = {path.stem for path in (ROOT / "p4steer").glob("*.py")}
    assert loose == {"__init__", "__main__", "run"}


def test_the_example_files_run(tmp_path):
    (tmp_path / "t.json").write_text(examples("formats.md", "json")[0])
    (tmp_path / "f.csv").write_text(examples("formats.md", "csv")[0])
    arguments = ["--topology", "t.json", "--flows", "f.csv", "--backend", "embedded", "--json"]
    [slot] = json.loads(p4steer("run", *arguments, cwd=tmp_path).stdout)["slots"]
    assert (slot["metrics"]["accepted"], slot["measured"]["passed"]) == (2, True)


def test_the_python_example_runs(tmp_path):
    command = [sys.executable, "-c", examples("python.md", "python")[0]]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert output.splitlines()[1].startswith("True ")


def test_the_walk_through_works_as_written(tmp_path):
    (tmp_path / ".venv").symlink_to(sys.prefix)
    make = f'make() {{ command make -f {shlex.quote(str(ROOT / "Makefile"))} -o install "$@"; }}'
    script = "\n".join([make, "trap 'make down' EXIT", *examples("walkthrough.md", "sh")])
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    assert re.search(
        "s13 .* goes to s10.*\n.*\ns4 .* packet-in.*\n.*function A.*\n.*function C", done.stdout
    )
    assert re.search("backend embedded +ok", done.stdout)
    for path in re.findall("`(results/.*?)`", (ROOT / "docs/walkthrough.md").read_text()):
        assert (tmp_path / path).exists()


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text(), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, f"{page.name}: {file}#{anchor}"

"""Every option of every command is used, refused, or said to have no effect.

The options are found in the command line itself. Each command runs with and without each, on one
small network. An option is *used* if that changes the command's tables, less their timings and the
columns that only repeat a setting.

To be quick, only `plan` runs the real algorithms, and only `run` and `run-p4` send packets. For the
other commands it also counts if the option changes what they *hand on*: to the algorithm, to the
simulator, to worker processes or to the live network's daemon.
"""

import csv
import io
import re
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import fields, replace
from functools import cache
from itertools import chain
from logging import StreamHandler, getLogger
from pathlib import Path
from tempfile import mkdtemp
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import MagicMock

import pytest
import typer
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from control_plane.controllers.root import controller as root
from control_plane.planning import planner
from control_plane.planning.greedy import greedy
from data_plane.switch.standalone import parse_arguments
from p4steer.cli.app import app
from p4steer.experiment import testbed
from p4steer.live import lifecycle, state
from p4steer.studies import workers
from p4steer.studies.paper import assumptions
from p4steer.studies.sweeps import journal, on_packets, sweep
from p4steer.views import plots
from p4steer.views.report import page
from tests.capture_files import RAW, pcap
from tests.commands import ROOT, p4steer
from traffic.simulation import Simulation

ECHO_OR_TIMING = re.compile(
    "|".join([".*seconds", "algorithm", *(each.name for each in fields(Simulation))])
)
CLI = typer.main.get_command(app)
COMMANDS = CLI.commands
NETWORK = """
functions: {zip: {kind: compress, ratio: 0.5}, pad: {kind: encapsulate, ratio: 1.5}}
controllers: [{id: west, capacity: 400}, {id: east, capacity: 400}]
switches:
  a: {controller: west}
  b: {controller: west, middlebox: {capacity_mbps: 9, functions: [zip, pad]}}
  c: {controller: west}
  d: {controller: east, middlebox: {capacity_mbps: 10, functions: [zip]}}
  e: {controller: east, middlebox: {capacity_mbps: 30, functions: [pad]}}
links: [[a, b, 10M, 1ms], [b, c, 9M, 1ms], [c, d, 8M, 1ms], [d, a, 11M, 1ms], [d, e, 20M, 1ms]]
"""
FLOWS = """slot,id,source,destination,rate_mbps,requests,chain,match
0,f,a,c,3,60,zip>pad,
0,g,a,b,2,40,pad,
0,h,b,c,4,20,,dst=192.0.2.0/24
1,f,a,c,5,60,zip>pad,
1,g,a,b,1,40,pad,
1,h,b,c,1,20,,dst=192.0.2.0/24
"""
PACKETS = [
    *(IP(src=f"198.51.100.{n}", dst="192.0.2.1") / UDP() / bytes(n) for n in (1, 200)),
    *(IPv6(src=f"2001:db8:0:{n}::1", dst="2001:db8:1::1") / UDP() for n in (1, 2)),
]
PING = IP(src="10.0.1.1", dst="10.0.2.3") / ICMP()
CONTROL, S1 = "def control(network):", "network.switch('s1')"
EXAMPLE = ROOT / "examples/early-drop"
FILES = {
    "net.yaml": NETWORK,
    "bare.yaml": NETWORK.replace("M, 1ms", ", 1ms"),
    "program.yaml": NETWORK.replace("kind: encapsulate", "kind: program, python: 'p.py:f'"),
    "wide.yaml": NETWORK.replace("M, 1ms", "0M, 1ms"),
    "slow.json": (EXAMPLE / "topology.json")
    .read_text()
    .replace("2ms", "9ms")
    .replace(': "s', f': "{EXAMPLE}/s'),
    "light.csv": "src,dst,rate_mbps\nh1,h3,1\n",
    "stateful.yaml": NETWORK.replace("ratio: 0.5", "ratio: 0.5, stateful: true"),
    "p.py": "def f(frame): return frame",
    "flows.csv": FLOWS,
    "other.csv": FLOWS.replace("a,b", "c,a"),
    "bare.csv": FLOWS.replace("rate_mbps", "rate"),
    "heavy.csv": FLOWS.replace("2,40,pad", "9.5,40,pad"),
    "growing.csv": "src,dst,rate_mbps,chain\nb,c,8,pad\n",
    "moving.csv": "slot,id,src,dst,rate_mbps,requests,chain\n0,f,a,c,2,50,zip\n"
    "1,f,a,c,2,50,zip\n1,g,a,c,7,1,zip\n",
    "near.csv": "src,dst,rate_mbps,requests,chain\na,b,1,90,zip\nb,c,1,90,\n",
    "matrix.csv": "Mbps,a,b,c,d,e\na,0,1,2,0,0\nb,0,0,1,0,0\nc,1,0,0,0,0\nd,,,,,\ne,,,,,\n",
    "hosts.csv": "src,dst,rate_mbps,requests\nh1,h3,30,100\n",
    "ip.pcap": pcap(PACKETS, RAW, times_us=[0, 1000, 2000, 3000]),
    "frames.pcap": pcap([Ether(dst="08:00:00:00:02:03", src="08:00:00:00:01:01") / PING]),
    "clearing.py": f"{CONTROL} network.every(0.01, lambda: {S1}.clear_table('routes'))",
    "diverting.py": f"{CONTROL} {S1}.add_entry('routes', ['10.0.2.3/32'], 'forward', [9])",
    "slowing.py": f"{CONTROL} {S1}.set_queue_rate(100, 3, 1)",
}

OURS = "--topology net.yaml --flows flows.csv"
# The least that each command needs.
PLAIN = {
    "plan": f"{OURS} --slots 1",
    "run": f"{OURS} --backend simulator --duration 0.05 --slots 1",
    "compare": f"{OURS} --slots 1 --jobs 1 --algorithm rl_rfrd",
    "reproduce": "--runs 1 --slots 1 --topology italynet --jobs 1",
    "whatif": f"{OURS} --jobs 1 --algorithm rl_rfrd",
    "place": f"{OURS} --jobs 1 --algorithm rl_rfrd --add 1 --slots 1",
    "run-p4": f"{EXAMPLE}/compiled/main.json --topology {EXAMPLE}/topology.json --flows hosts.csv "
    "--duration 0.05",
    "up": f"{OURS} --backend embedded",
    "convert": OURS,
    "apply": "--flows flows.csv --out live",
    **dict.fromkeys(("status", "rules"), "--out live"),
    **dict.fromkeys(("trace", "replay"), "f --out live"),
    **dict.fromkeys(("fail", "repair"), "link:a,b"),
    **{"shell": "a", "host": "a true", "capture": "a b", "down": ""},
}
ON_PACKETS = dict.fromkeys(("compare", "reproduce"), ("--backend simulator",))


class Sample:
    """A flag's `value`, and `inputs` on which it makes a difference.

    It `needs` other flags to do anything. They are added one by one, and until all are there the
    command must say that the flag has no effect.
    """

    def __init__(self, value="", *needs, inputs=""):
        self.value, self.needs, self.inputs = value, needs, inputs


SEARCH, TCP, FAIL = "--algorithm headroom", "--transport tcp", "--fail link:b,c@0:0.01"
ITALYNET = "--topology italynet --flows="
MATRIX, CAPTURE = "--flows matrix.csv", "--flows= --traffic ip.pcap"
# By flag, or by command and flag where it means something else there.
SAMPLES = {
    "--topology": Sample("wide.yaml"),
    "--flows": Sample("other.csv"),
    "--algorithm": Sample("shortest"),
    "--slots": Sample("1", inputs="--slots 2"),
    "--demands": Sample("2", MATRIX),
    "--rate-unit": Sample("kbit/s", "--flows bare.csv"),
    "--no-chains": Sample("", MATRIX),
    "--capacity-unit": Sample("Gbps", "--topology bare.yaml"),
    "--forecast": Sample("last", "--slots 2"),
    "--forecast-error": Sample("0.5"),
    "--load": Sample("0.5"),
    "--fail": Sample("link:b,c"),
    "--out": Sample("elsewhere"),
    "--json": Sample(),
    "--omega": Sample("0.9", inputs="--algorithm joint"),
    "--stretch": Sample("3", "--algorithm rl_rfrd", inputs="--algorithm shortest --flows near.csv"),
    "--redirect-ratio": Sample("0.1", "--algorithm rl_rfrd", inputs="--algorithm shortest"),
    "--seed": Sample("5", MATRIX),
    "--time-limit": Sample("1e-9", "--algorithm joint"),
    "plan --time-limit": Sample("1e-9", "--algorithm joint", inputs=ITALYNET),
    "--simple-paths": Sample(inputs="--flows heavy.csv"),
    "--randomised-rounding": Sample(),
    "plan --randomised-rounding": Sample(inputs=f"{ITALYNET} --load 3"),
    "--rate-blind": Sample(),
    "--allow-overload": Sample("", "--rate-blind", inputs="--flows growing.csv"),
    "--split-chains": Sample("", SEARCH),
    "--objective": Sample("peak", "--algorithm joint"),
    "--max-routes": Sample("2", SEARCH),
    "--max-moved": Sample("0", SEARCH, "--slots 2"),
    "--hedge": Sample("1", SEARCH),
    "--backend": Sample("simulator"),
    "--traffic": Sample("ip.pcap"),
    "--allow-programs": Sample("", "--topology program.yaml"),
    "--pcap": Sample(),
    "--duration": Sample("0.02"),
    "--arrivals": Sample("even"),
    "--transport": Sample("tcp"),
    "--transfer-bytes": Sample("3000", TCP),
    "--congestion-control": Sample("reno", f"{TCP} --transfer-bytes 4e5 --duration 0.1"),
    "--ecn": Sample("", TCP),
    "--no-rack-tlp": Sample("", f"{TCP} --transfer-bytes 4e5 --duration 0.1"),
    "--warm-up": Sample("0.02"),
    "--warm-up-load": Sample("4", "--warm-up 0.02"),
    "--continuous": Sample("", "--slots 2"),
    "--feedback": Sample("", "--slots 2", inputs="--forecast-error 0.5"),
    "--flat": Sample(inputs="--fail controller:root@0:0.01"),
    "--repair": Sample("link:b,c@0:0.02", FAIL),
    "--no-pinning": Sample(
        "", "--topology stateful.yaml", "--flows moving.csv --slots 2 --continuous"
    ),
    "up --no-pinning": Sample("", "--topology stateful.yaml"),
    "--surge": Sample("f=2@0:0.01"),
    "--replan-every": Sample("0.5"),
    "--planning-ms": Sample("0", FAIL),
    "--runs": Sample("2", "--flows="),
    "--loads": Sample("2"),
    "--only-load": Sample(),
    "--jobs": Sample("2"),
    "--scheduler": Sample("nowhere://at-all"),
    "--add": Sample("2"),
    "--capacity-mbps": Sample("3"),
    "--functions": Sample("zip"),
    "--send": Sample("h1=frames.pcap"),
    "--link-mbps": Sample("10"),
    "--queue-bytes": Sample("2000"),
    "--cpu-port": Sample("9", inputs="--controller diverting.py"),
    "--controller": Sample("clearing.py"),
    "--controller-delay-ms": Sample("20", "--controller clearing.py"),
    "--priority-queues": Sample("2", inputs="--controller slowing.py"),
    "--answering": Sample(inputs="--send h1=frames.pcap"),
    "--trace": Sample("1"),
    "--no-shaping": Sample(),
    "--no-healing": Sample(),
    "--switch": Sample("a"),
    "--table": Sample("direct"),
    "--flow": Sample("f"),
    "--diff": Sample(),
    "--kathara": Sample(),
    "--ipv4-prefix": Sample("32", CAPTURE),
    "--ipv6-prefix": Sample("48", CAPTURE),
    "--chain": Sample("zip", CAPTURE),
    "convert --traffic": Sample("ip.pcap", "--flows="),
    "replay --pcap": Sample("ip.pcap"),
    "reproduce --topology": Sample("fattree"),
    "reproduce --assumptions": Sample(inputs="--quick"),
    "reproduce --slots": Sample("2"),
    "reproduce --runs": Sample("2"),
    "reproduce --quick": Sample(inputs="--runs="),
    "run --backend": Sample("embedded", "--duration="),
    "run --serve-at-capacity": Sample("0.1", "--backend embedded --duration="),
    "run --replan-every": Sample("0.01"),
    "up --backend": Sample("simulator"),
    "up --switches": Sample("switches.json", "--backend="),
    "up --max-moved": Sample("0", SEARCH),
    "apply --max-moved": Sample("0", SEARCH),
    "compare --slots": Sample("2"),
    "compare --quick": Sample(inputs="--flows= --slots="),
    "run-p4 --topology": Sample("slow.json"),
    "run-p4 --ecn": Sample("", TCP, inputs="--pcap"),
    "run-p4 --fail": Sample("link:s1,s2"),
    "run-p4 --repair": Sample("link:s1,s2@0:0.02", "--fail link:s1,s2@0:0.01"),
    "run-p4 --flows": Sample("light.csv"),
    "run-p4 --seed": Sample("5"),
}
# These are refused, or said to have no effect, with all that is tried here.
NEVER_USED = {
    "run": "--ecn",
    **dict.fromkeys(("compare", "reproduce"), "--scheduler --ecn"),
    "whatif": "--scheduler",
    "place": "--scheduler --no-chains",
    "up": "--allow-overload --backend --no-shaping --switches",
    "apply": "--allow-overload",
}


def flags_of(command):
    """A flag that is on by default is walked as its --no- form."""
    options = (each for each in COMMANDS[command].params if each.param_type_name == "option")
    return [(each.secondary_opts or each.opts)[0] for each in options]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("options")
    for name, content in FILES.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


@pytest.fixture(scope="module")
def live(folder):
    assert not p4steer("up", *PLAIN["up"].split(), "--out", "live", cwd=folder).returncode
    yield
    p4steer("down", "live", cwd=folder)


handed_on = []


@pytest.fixture(autouse=True)
def stand_ins(command, folder, monkeypatch):
    """They note what they are handed. Nothing is drawn, and the live network keeps its plan."""
    real_solve, real_ask, real_outcomes = planner.solve, state.Live.ask, journal.outcomes_of

    def solve(topology, flows, algorithm, options, previous=None, outcomes=()):
        name = repr(getattr(algorithm, "func", algorithm))
        # Moves count from an earlier plan, so without one their limit has no effect.
        felt = options if previous else replace(options, max_moved=None)
        handed_on.append((topology, tuple(flows), name, felt, len(outcomes)))
        return real_solve(topology, flows, greedy, replace(options, max_moved=None))

    def simulate(scenario, **settings):
        handed_on.append((scenario.slots, scenario.replanner, settings))
        raise NotImplementedError

    def figures_of(*task):
        with suppress(NotImplementedError):
            real_figures(*task)
        return {}

    def outcomes_of(tasks, *more):
        handed_on.append([(each.topology.name, len(each.slots)) for each in tasks])
        done = real_outcomes(tasks[:2] if command == "reproduce" else tasks, *more)
        handed_on.extend(figures(each.rows) for each in done)
        raise typer.Exit

    def pool(tasks, jobs):
        handed_on.append(jobs)
        yield from ((number, task()) for number, task in tasks.items())

    def daemon(config, _):
        handed_on.append(replace(config, folder=None, wiring=None, program=None))

    async def ask(self, method, argument):
        return 0 if method is state.APPLY else await real_ask(self, method, argument)

    real_figures = on_packets.simulated_figures
    monkeypatch.chdir(folder)
    if command != "plan":
        for module in (planner, root, testbed):
            monkeypatch.setattr(module, "solve", solve)
    for owner, name, stand_in in (
        (plots, "as_png", lambda _: b""),
        (page, "render", lambda *_: ""),
        (on_packets, "run_scenario", simulate),
        (on_packets, "simulated_figures", figures_of),
        (on_packets, "load_limit", lambda *_: {}),
        (sweep, "outcomes_of", outcomes_of),
        (assumptions, "outcomes_of", outcomes_of),
        (workers, "_on_this_machine", pool),
        (lifecycle, "subprocess", MagicMock()),
        (lifecycle, "pickle", SimpleNamespace(dump=daemon)),
        (state.Live, "ask", ask),
    ):
        monkeypatch.setattr(owner, name, stand_in)


class Outcome(NamedTuple):
    """`said` are a command's errors and warnings, and `found` is all that it worked out."""

    status: int
    said: str
    found: object


def words_of(command, *flags):
    """Of a flag that is given twice the last counts, and --flows= takes that flag out."""
    given = {(flag := ""): []}
    for word in " ".join((PLAIN[command], *flags)).split():
        if word.startswith("--"):
            given[flag := word.rstrip("=")] = [] if word.endswith("=") else [word]
        else:
            given[flag].append(word)
    return given


def saves(command):
    return "--topology" in flags_of(command)


def outcome(command, *flags):
    given, out = words_of(command, *flags), Path(mkdtemp(dir="."))
    if saves(command):
        given["--out"] = ["--out", str(out.joinpath(*given.get("--out", [])[1:]))]
    handed_on.clear()
    status, printed, said = invoke(command, *chain(*given.values()))
    files = {str(e.relative_to(out)): contents(e, command) for e in out.rglob("*") if e.is_file()}
    shown = printed.startswith("{") if saves(command) else printed
    return Outcome(status, said, (shown, files, list(handed_on)))


def invoke(*words):
    """In this process. Gives the exit status, the output, and the errors and warnings."""
    printed, said, logger = io.StringIO(), io.StringIO(), getLogger("p4steer")
    logger.addHandler(warnings := StreamHandler(said))
    try:
        with redirect_stdout(printed), redirect_stderr(said), pytest.raises(SystemExit) as end:
            CLI.main(list(words))
    finally:
        logger.removeHandler(warnings)
    return end.value.code, printed.getvalue(), said.getvalue()


def contents(file, command):
    if command == "convert" or file.suffix == ".pcap":
        return file.read_bytes()
    is_table = file.parent.name == "tables" or file.name in ("failures.csv", "sites.csv")
    return figures(csv.DictReader(file.read_text().splitlines()) if is_table else ())


def figures(rows):
    return [{k: v for k, v in row.items() if not ECHO_OR_TIMING.fullmatch(k)} for row in rows]


remembered = cache(outcome)


def effect(command, flag, value, *others):
    """One of used, said and ignored."""
    after = outcome(command, *others, f"{flag} {value}")
    if flag == "--out" and not saves(command):  # It looks there for a live network.
        return "used" if value in after.said + after.found[0] else "ignored"
    if after.status == 2:
        return "said"
    assert "error:" not in after.said, after.said
    if re.search(rf"{flag}\b.* (has no effect|changes nothing)|ECN slows no sender", after.said):
        return "said"
    # A live network's counters move, so an earlier reading will not do.
    before = (remembered if saves(command) else outcome)(command, *others)
    assert before.status == 0 or flag in before.said, before.said
    return "ignored" if after.found == before.found else "used"


@pytest.mark.parametrize(
    ("command", "flag"), [(command, flag) for command in COMMANDS for flag in flags_of(command)]
)
def test_an_option_is_used_or_said_not_to_be(request, command, flag):
    if "--out live" in PLAIN[command]:
        request.getfixturevalue("live")
    sample = SAMPLES.get(f"{command} {flag}") or SAMPLES.get(flag)
    assert sample, f"{flag} needs a row in SAMPLES"
    others = []
    for more in (sample.inputs, *sample.needs, *ON_PACKETS.get(command, ())):
        others += filter(None, [more])
        found = effect(command, flag, sample.value, *others)
        assert found != "ignored", f"with {others}"
        if found == "used":
            break
    assert (found == "said") == (flag in NEVER_USED.get(command, "").split())


@pytest.mark.parametrize("command", [each for each in COMMANDS if "--topology" in flags_of(each)])
def test_an_option_that_changes_nothing_would_be_noticed(command):
    """Or every option would pass for used, since two runs never agreed."""
    assert effect(command, "--topology", words_of(command)["--topology"][1]) == "ignored"


@pytest.mark.parametrize(
    ("command", "flags", "is_idle"),
    [
        *((each, "", True) for each in ("plan", "compare", "whatif", "place", "up", "convert")),
        ("plan", "--algorithm shortest --randomised-rounding", True),
        ("plan", "--randomised-rounding", False),
        ("plan", "--forecast-error 0.5", False),
        ("plan", "--flows=", False),
        ("plan", SEARCH, False),
        ("compare", "--algorithm shortest,rl_rfrd@randomised-rounding", False),
        ("compare", "--backend simulator", False),
        ("run", "", False),
        ("run", "--backend embedded --duration= --traffic ip.pcap", True),
    ],
)
def test_the_seed_is_said_to_have_no_effect_if_nothing_is_drawn(command, flags, is_idle):
    """The stand-in for an algorithm is handed the seed, so the walk takes it for used."""
    found = outcome(command, flags, "--seed 5")
    assert (found.status, "--seed has no effect" in found.said) == (0, is_idle)


@pytest.mark.parametrize("command", ["compare"])
def test_a_failure_gives_a_single_slot_a_plan_to_move_from(command):
    flags = SEARCH, *ON_PACKETS[command], FAIL
    assert effect(command, "--max-moved", "0", *flags) == "used"


@pytest.mark.parametrize("command", ["compare"])
def test_a_surge_may_be_of_a_flow_that_only_some_points_have(command):
    *_, handed = outcome(command, *ON_PACKETS[command], "--surge h=2").found
    runs = [each for each in handed if isinstance(each, tuple) and isinstance(each[-1], dict)]
    found = {(len(slots[0].flows), settings["dynamics"].surges) for slots, _, settings in runs}
    assert found == {(1, ()), (2, ()), (3, ("h=2",))}
    assert "unknown flow 'i'" in outcome(command, *ON_PACKETS[command], "--surge i=2").said


@pytest.mark.parametrize("command", ["switch"])
def test_the_switch_says_which_of_bmv2_s_flags_have_no_effect(command):
    """It parses its flags by itself. Those that are not tried here have tests of their own."""
    idle = ["--no-p4", "--grpc-server-with-client-auth"]
    idle += [f"--grpc-server-{name}=x.pem" for name in ("cert", "key", "cacert")]
    words = [command, str(EXAMPLE / "compiled/main.json"), *idle, "--grpc-server-addr=unix:no/sock"]
    *_, errors = invoke(*words)
    assert "cannot listen" in errors
    said = re.findall(r"--(\S+) has no effect", errors)
    others = (
        "json interface use-files log-console device-id cpu-port grpc-server-addr grpc-server-ssl"
    )
    flags = [name.replace("_", "-") for name in vars(parse_arguments([]))]
    assert sorted(flags) == sorted([*said, *others.split()])


@pytest.mark.parametrize("command", ["down"])
def test_two_folders_are_refused(command):
    assert "--out names b, and the argument a" in outcome(command, "a --out b").said

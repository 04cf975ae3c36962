"""The folders of examples/, with stock programs on live hosts where they need those."""

import json
import select
import shutil
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest
import yaml

from data_plane.backends.catalogue import admin_path
from tests.commands import P4STEER, ROOT, p4steer
from tests.p4steer.test_ends import left_behind

SERVER = "198.51.100.20"


def files_of(name):
    folder = ROOT / "examples" / name
    return ["--topology", folder / "network.yaml", "--flows", folder / "flows.csv"]


@pytest.fixture
def live(tmp_path, backend):
    """Brings an example up."""
    if not backend.in_mininet:
        pytest.skip("hosts on links in memory cannot run programs")
    if absent := [n for n in ("iperf3", "nft") if not shutil.which(n, path=admin_path())]:
        pytest.skip(f"{' and '.join(absent)} not on PATH")

    def up(*arguments):
        done = p4steer(
            "up", *arguments, "--allow-programs", "--backend", backend.name, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr

    yield up
    p4steer("down", "--out", "results/live", cwd=tmp_path)


@contextmanager
def iperf3_server(folder, port):
    command = [*P4STEER, "host", "server", "--", "iperf3", "-s", "--forceflush", "-p", str(port)]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any("listening" in line for line in server.stdout)
            yield
        finally:
            for each in psutil.Process(server.pid).children():
                each.kill()


def iperf3(folder, *arguments):
    client = ["iperf3", "--json", "--connect-timeout", 5000, "-c", *arguments]
    return json.loads(p4steer("host", "client", "--", *client, cwd=folder).stdout)


def chain_packets(folder, flow):
    rules = p4steer("rules", "--table", "chain", "--flow", flow, "--json", cwd=folder)
    return [each["packets"] for each in json.loads(rules.stdout)]


def test_iperf3_through_a_chain_on_shaped_links(live, tmp_path):
    live(*files_of("iperf3"))
    own = json.loads(p4steer("status", "--json", cwd=tmp_path).stdout)["flows"][2]["to_address"]
    with iperf3_server(tmp_path, 5201):
        for address in (SERVER, "2001:db8:2::20"):
            received = iperf3(tmp_path, address, "-t", 3)["end"]["sum_received"]
            # How near it comes to the limit depends on the machine, and is a benchmark's business.
            assert 0 < received["bits_per_second"] < 5.2e6
        for address in (SERVER, own):
            received = iperf3(tmp_path, address, "-u", "-b", "500K", "-t", 1)["end"]["sum"]
            assert received["packets"] > received["lost_packets"]
    assert all(min(chain_packets(tmp_path, flow)) > 20 for flow in ("v4", "v6", "own-address"))
    neighbours = p4steer("host", "client", "--", "ip", "neighbour", cwd=tmp_path).stdout
    assert all(f"{each} dev eth0 lladdr" in neighbours for each in (SERVER, "2001:db8:2::20"))


def test_a_stateful_firewall_passes_one_port_and_blocks_another(live, tmp_path):
    live(*files_of("nftables-firewall"))
    with iperf3_server(tmp_path, 5201), iperf3_server(tmp_path, 5202):
        assert iperf3(tmp_path, SERVER, "-t", 2)["end"]["sum_received"]["bytes"] > 0
        assert "timed out" in iperf3(tmp_path, SERVER, "-p", 5202)["error"]
    entered, passed, *replies = chain_packets(tmp_path, "outbound")
    assert entered > passed > 0 and min(replies) > 0


def test_a_linux_program_that_dies_is_named_and_nothing_outlasts_the_network(live, tmp_path):
    network = (ROOT / "examples/nftables-firewall/network.yaml").read_text()
    (tmp_path / "network.yaml").write_text(network)
    (tmp_path / "firewall.sh").write_text(
        "sleep 987654 & until [ -e stop ]; do sleep 0.1; done; echo tired; exit 4"
    )
    live("--topology", "network.yaml", *files_of("nftables-firewall")[2:], "--no-healing")
    started = [
        p for p in psutil.process_iter(["cmdline"]) if p.info["cmdline"] == ["sleep", "987654"]
    ]
    (tmp_path / "stop").touch()
    assert "does not give it back" in p4steer("trace", "outbound", cwd=tmp_path).stdout
    assert (
        "function firewall at gateway failed: it exited with 4: tired"
        in p4steer("status", cwd=tmp_path).stdout
    )
    p4steer("down", cwd=tmp_path)
    assert started and left_behind(started) == []


def test_a_live_link_is_piped_to_tshark_with_our_dissector(live, tmp_path):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not on PATH")
    live(*files_of("iperf3"))
    script = shutil.copy(ROOT / "p4steer/live/p4steer.lua", tmp_path)
    fields = [f"-e{name}" for name in ("icmp.type", "p4steer.label", "p4steer.step")]
    reading = ["tshark", "-n", "-r", "-", "-c", "2", f"-Xlua_script:{script}", "-Tfields", *fields]
    command = [*P4STEER, "capture", "gateway", "cloud"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as tap:
        try:
            assert select.select([tap.stdout], [], [], 60)[0]
            with subprocess.Popen(reading, stdin=tap.stdout, stdout=subprocess.PIPE) as tshark:
                p4steer("host", "client", "--", "ping", "-c", 3, SERVER, cwd=tmp_path)
                shown = tshark.communicate(timeout=60)[0]
        finally:
            p4steer("down", cwd=tmp_path)
    assert shown.split() == b"8 1 1 0 0 0".split()


def test_the_root_shares_out_iperf3_at_three_times_its_forecast(live, tmp_path):
    live(*files_of("surge"), "--algorithm", "headroom", "--replan-every", 0.5, "--no-healing")

    def route():
        status = json.loads(p4steer("status", "--json", cwd=tmp_path).stdout)
        assert not status["problems"]
        return status["flows"][0]["route"]

    assert route() == "office* cloud"
    with iperf3_server(tmp_path, 5201):
        iperf3(tmp_path, SERVER, "-u", "-P", 24, "-b", "125K", "-l", 1000, "-t", 6)
    assert "% office* cloud" in route() and "% office* south cloud" in route()
    rules = p4steer("rules", "--switch", "south", "--flow", "upload", "--json", cwd=tmp_path)
    assert max(each["packets"] for each in json.loads(rules.stdout)) > 200


BY_THE_SPARE = """
from p4steer import Decision

def plan(topology, flows, options):
    return [Decision("outbound", ("office", "hub", "spare", "cloud"), 2)]
"""


@pytest.mark.parametrize("pinning", [True, False])
def test_one_iperf3_connection_outlives_a_failure_a_repair_and_an_apply(live, tmp_path, pinning):
    folder = ROOT / "examples/nftables-firewall"
    network = yaml.safe_load((folder / "network.yaml").read_text())
    network["functions"]["firewall"]["folder"] = str(folder)
    office, gateway, _ = network["switches"]
    network["switches"] += [office | {"id": "hub"}, gateway | {"id": "spare"}]
    for a, b in map(str.split, ("office hub", "hub spare", "spare cloud", "spare gateway")):
        network["links"].append({"a": a, "b": b, "capacity_mbps": 5})
    (tmp_path / "network.json").write_text(json.dumps(network))
    (tmp_path / "spare.py").write_text(BY_THE_SPARE)
    files = "--topology", "network.json", "--flows", folder / "flows.csv"
    live(*files, "--algorithm", "shortest", *["--no-pinning"] * (not pinning))

    def passed(switch):
        """The packets that this firewall has given back, of the flow and of its replies."""
        rules = p4steer("rules", "--table", "port", "--switch", switch, "--json", cwd=tmp_path)
        return next(e["packets"] for e in json.loads(rules.stdout) if "middlebox" in e["meaning"])

    def goes_on():
        """TCP may have backed off for some seconds."""
        before, deadline = passed("gateway"), time.monotonic() + (40 if pinning else 2)
        while passed("gateway") < before + 40:
            if time.monotonic() > deadline:
                return False
        return True

    client = [*P4STEER, "host", "client", "--", "iperf3", "-c", SERVER, "-t", "200", "-b", "400K"]
    client += ["-l", "1000"]
    with iperf3_server(tmp_path, 5201), subprocess.Popen(client, cwd=tmp_path) as sending:
        try:
            while passed("gateway") < 40:
                assert sending.poll() is None
            failed = p4steer("fail", "link:office,gateway", cwd=tmp_path).stdout
            assert ("keep their middlebox, by office* hub spare [gateway]" in failed) == pinning
            assert goes_on() == pinning
            if pinning:
                for change in ("repair link:office,gateway", "apply --algorithm spare.py:plan"):
                    assert p4steer(*change.split(), cwd=tmp_path).returncode == 0
                    assert goes_on()
                status = json.loads(p4steer("status", "--json", cwd=tmp_path).stdout)
                assert status["draining"] == [
                    {"flow": "outbound", "route": "office* [gateway] cloud"}
                ]
                assert sending.poll() is None
                assert "[spare]" in status["flows"][0]["route"]
                assert p4steer("rules", "--diff", cwd=tmp_path).returncode == 0
            assert passed("spare") == 0
        finally:
            for each in (*psutil.Process(sending.pid).children(), sending):
                each.kill()

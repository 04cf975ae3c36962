"""Switches started apart: `p4steer switch`, `up --switches`, TLS, and Kathará labs."""

import json
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from control_plane.errors import ControlError
from control_plane.p4runtime.client import connect
from data_plane.backends.catalogue import BACKENDS, admin_path, in_namespaces
from data_plane.switch.standalone import parse_arguments
from p4src.compiler import compiled_program
from p4steer_base.errors import InputError
from tests.builders import network
from tests.commands import P4STEER, inputs, p4steer
from tests.data_plane.small_programs import PROGRAMS
from topologies.endpoints import Endpoint, Tls, read_endpoints, socket_of
from topologies.wiring import Wiring, with_hosts_at

NETWORK = network("ab", {"b": "A"}, "a b")
FLOWS = "id,source,destination,rate_mbps,chain\nf,a,b,5,A\n"
TLS = {"cacert": "cert.pem", "cert": "cert.pem", "key": "key.pem"}


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def switches(tmp_path):
    """Two switches on loopback. The second wants TLS with a client certificate."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on PATH")
    certify = (
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    )
    subprocess.run(
        [*certify.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    listed = [
        {"id": "a", "address": free_address(), "device_id": 0, "ports": {"b": 7, "h-a": 3}},
        {"id": "b", "address": free_address(), "device_id": 42, "tls": TLS},
    ]
    secure = [
        "--grpc-server-ssl",
        "--grpc-server-with-client-auth",
        *(f"--grpc-server-{k}={v}" for k, v in TLS.items()),
    ]
    with ExitStack() as stack:
        for each in listed:
            flags = ["--no-p4", "--device-id", str(each["device_id"]), "--", "--cpu-port", "510"]
            flags += ["--grpc-server-addr", each["address"], *(secure if "tls" in each else ())]
            process = stack.enter_context(
                subprocess.Popen([*P4STEER, "switch", *flags], cwd=tmp_path, stdout=subprocess.PIPE)
            )
            stack.callback(process.terminate)
            assert process.stdout.readline().startswith(b"Server listening")
        yield listed


def up(folder, listed):
    (folder / "far.json").write_text(json.dumps(listed))
    return p4steer("up", *inputs(folder, NETWORK, FLOWS), "--switches", "far.json", cwd=folder)


def test_the_control_plane_drives_them_and_rules_and_shell_read_them(tmp_path, switches):
    done = up(tmp_path, switches)
    try:
        assert (done.returncode, done.stderr) == (0, "")
        rules = json.loads(p4steer("rules", "--table", "direct", "--json", cwd=tmp_path).stdout)
        assert [(r["switch"], r["parameters"], r["meaning"]) for r in rules] == [
            ("a", {"port": 7}, "to b"),
            ("b", {"port": 0}, "to a host here"),
        ]
        assert p4steer("rules", "--diff", cwd=tmp_path).returncode == 0
        script = 'print("STEPS", len(list(table_entry["chain"].read())))\n'
        assert (
            "STEPS 2"
            in p4steer("shell", "b", cwd=tmp_path, stdin=script, IPYTHONDIR=str(tmp_path)).stdout
        )
        assert "not ours to send from" in p4steer("trace", "f", cwd=tmp_path).stderr
    finally:
        assert p4steer("down", cwd=tmp_path).returncode == 0
    switches[1]["tls"] = {"cacert": "cert.pem"}
    refused = up(tmp_path, switches)
    assert (refused.returncode, "switch b " in refused.stderr) == (1, True), refused.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": "q"}, "switch 'a' is listed 0 times"),
        ({"ports": {"b": 1}}, "ports must give each of b, h-a a port of its own"),
        ({"ports": {"b": 510, "h-a": 1}}, "less than 510"),
        ({"device_id": 2}, "another switch has the same address and device id"),
        ({"tls": {"cacert": "far.json"}}, "is not a PEM file"),
        ({"adress": ""}, "adress"),
        *(
            ({"address": bad}, "is not HOST:PORT")
            for bad in ("127.0.0.1", ":1", "a:65536", "::1:9559", "http://a:1", "a..b:1", "unix:")
        ),
        ({"address": "unix:/s", "tls": {"cacert": "far.json"}}, "tls needs a host"),
    ],
)
def test_faults_in_the_file_of_switches(tmp_path, changes, message):
    listed = [
        {"id": name, "address": "127.0.0.1:1", "device_id": n} for n, name in enumerate("ab", 1)
    ]
    (tmp_path / "far.json").write_text(json.dumps([listed[0] | changes, listed[1]]))
    with pytest.raises(InputError, match=message):
        read_endpoints(tmp_path / "far.json", Wiring(with_hosts_at(NETWORK, "ab")))


@pytest.mark.parametrize(
    ("address", "place"),
    [
        ("s-1.example.org:9559", ("s-1.example.org", 9559)),
        ("[::1]:50051", ("::1", 50051)),
        ("unix:/run/s.sock", "/run/s.sock"),
        ("unix:///run/s.sock", "/run/s.sock"),
    ],
)
def test_addresses(address, place):
    assert socket_of(address) == place


def test_a_connection_that_fails_says_why(tmp_path, switches, runner):
    async def read(address, tls=None):
        async with connect(Endpoint("b", address, 42, tls=tls), compiled_program()) as client:
            await client.read(["deliver"])

    secure, cert = switches[1]["address"], tmp_path / "cert.pem"
    for arguments, cause in [
        ([free_address()], "does not answer: .*Connect call failed"),
        ([f"unix:{tmp_path}/none"], "does not answer: .*No such file"),
        ([secure], "does not answer"),
        ([secure.replace("127.0.0.1", "localhost"), Tls(cert)], "not valid for 'localhost'"),
        ([secure, Tls(cert, cert, cert)], "has unusable TLS files"),
    ]:
        with pytest.raises(ControlError, match=f"switch b .*{cause}"):
            runner.run(read(*arguments))


def test_a_switch_listens_on_loopback_unless_told_otherwise():
    assert parse_arguments([]).grpc_server_addr.startswith("127.0.0.1:")


FORWARDING = """
import socket, subprocess, sys
for n in "12":
    commands = f"link add s{n} type veth peer name h{n}\\n"
    commands += f"link set s{n} up\\nlink set h{n} up\\nlink set lo up"
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)
switch = subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE)
switch.stdout.readline()
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("h2", 0x88B5))
port.settimeout(60)
port.sendto(bytes(12) + b"\\x88\\xb5\\0\\0\\0\\x70\\0", ("h1", 0))
print(port.recv(99)[25])
"""


def test_a_switch_forwards_between_real_interfaces():
    if lacks := BACKENDS["mininet"].missing():
        pytest.skip("; ".join(lacks))
    switch = [*P4STEER, "switch", "-i", "1@s1", "-i", "2@s2", PROGRAMS / "keys/compiled/main.json"]
    command = [
        "env",
        f"PATH={admin_path()}",
        *in_namespaces(),
        sys.executable,
        "-c",
        FORWARDING,
        *switch,
    ]
    # The program adds 100 to 0x70, and stops at the largest signed byte.
    assert subprocess.check_output(command, text=True, timeout=120) == "127\n"


def test_a_kathara_lab_is_cabled_as_the_controllers_expect(tmp_path):
    arguments = inputs(tmp_path, network("abc ac"), "source,destination,rate_mbps\na,c,5\n")
    assert p4steer("convert", *arguments, "--kathara", "--out", "lab", cwd=tmp_path).returncode == 0
    joined = {}
    for device, port, domain in re.findall(
        r'(\w+)\[(\d+)\]="(\w+)"', (tmp_path / "lab/lab.conf").read_text()
    ):
        joined.setdefault(domain, set()).add((device, int(port)))
    assert len(joined.pop("management")) == 4
    assert sorted(map(sorted, joined.values())) == [
        [("h0", 0), ("s0", 3)],
        [("h1", 0), ("s2", 3)],
        [("s0", 1), ("s1", 1)],
        [("s0", 2), ("s2", 2)],
        [("s1", 2), ("s2", 1)],
    ]
    assert 'controller[bridged]="true"' in (tmp_path / "lab/lab.conf").read_text()
    listed = json.loads((tmp_path / "lab/controller/root/switches.json").read_text())
    startup = tmp_path / "lab/s2.startup"
    assert f"--device-id {listed[2]['device_id']} " in startup.read_text()
    assert f"--grpc-server-addr {listed[2]['address']} " in startup.read_text()
    assert subprocess.run(["sh", "-n", startup]).returncode == 0

"""One transfer of ten segments by Linux's own TCP, of which nftables drops some once.

Run as a program in a new user and network namespace, it makes a second one for the receiver. It
takes lists such as `9,10`, and prints each one's milliseconds and timeouts as JSON.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

RECEIVER, FIRST_PORT = "192.0.2.2", 5000
# The last segment is a byte short, so that it waits for the FIN and carries it, as ours does.
BYTES = 10 * 1460 - 1


def run(command, **more):
    subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL, text=True, **more)


def bring_up(interface, address):
    run(f"ip address add {address}/24 dev {interface} && ip link set {interface} up")
    run(f"ethtool -K {interface} tso off gso off gro off")
    for name, value in (("timestamps", 0), ("no_metrics_save", 1)):
        Path(f"/proc/sys/net/ipv4/tcp_{name}").write_text(str(value))


def timeouts():
    names, counts, *_ = map(str.split, Path("/proc/net/netstat").read_text().splitlines())
    return int(counts[names.index("TCPTimeouts")])


def receive(cases):
    print(flush=True)
    input()  # The link is there.
    bring_up("there", RECEIVER)
    rules = (
        f"tcp dport {FIRST_PORT + at} ip length > 1400 numgen inc mod 99 offset 1 {{ {lost} }} drop"
        for at, lost in enumerate(cases)
    )
    chain = "\n".join(("type filter hook input priority 0", *rules))
    run("nft -f -", input=f"table ip lossy {{\nchain in {{\n{chain}\n}}\n}}\n")
    for at in range(len(cases)):
        with socket.create_server((RECEIVER, FIRST_PORT + at)) as server:
            print(flush=True)
            with server.accept()[0] as connection:
                began = time.monotonic()
                assert len(connection.recv(BYTES, socket.MSG_WAITALL)) == BYTES
                print(1e3 * (time.monotonic() - began), flush=True)


def send(cases):
    command = ["unshare", "--net", sys.executable, __file__, "receive", *cases]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as far:
        far.stdout.readline()
        run(f"ip link add here type veth peer name there netns {far.pid}")
        bring_up("here", "192.0.2.1")
        print(file=far.stdin, flush=True)
        for at, lost in enumerate(cases):
            far.stdout.readline()
            with socket.create_connection((RECEIVER, FIRST_PORT + at), timeout=20) as connection:
                before = timeouts()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
                connection.sendall(bytes(BYTES))
                connection.shutdown(socket.SHUT_WR)
                yield lost, (float(far.stdout.readline()), timeouts() - before)


if __name__ == "__main__":
    if sys.argv[1] == "receive":
        receive(sys.argv[2:])
    else:
        print(json.dumps(dict(send(sys.argv[1:]))))

"""The backends, and what this machine lacks for each."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache

from p4steer_base.errors import InputError, unknown

BMV2_PROGRAM = "simple_switch_grpc"
# Each program that a Mininet network needs, with the Debian package that has it.
_MININET_PROGRAMS = {
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "unshare": "util-linux",
    "nsenter": "util-linux",
}


@dataclass(frozen=True)
class Backend:
    """`fabric` is the module whose `open_fabric` builds the network. The simulator has none.

    One that `is_lossless` has room for all the frames that a sender keeps in flight.
    """

    name: str
    description: str
    fabric: str
    in_mininet: bool = False
    needs_bmv2: bool = False
    is_lossless: bool = False

    def missing(self) -> list[str]:
        """What stops this backend from running here."""
        lacks = list(_mininet_lacks()) if self.in_mininet else []
        if self.name == "embedded" and sys.platform != "linux":
            lacks.append("it needs Linux; the backend simulator does not")
        if self.needs_bmv2 and not shutil.which(BMV2_PROGRAM):
            lacks.append(f"{BMV2_PROGRAM} (BMv2) is not on PATH")
        return lacks

    def announcement(self) -> str:
        """The first line of a run: this backend, and what is missing for real BMv2."""
        line = f"backend: {self.name} ({self.description})"
        if self.needs_bmv2 or self in (EXTERNAL, SIMULATOR):
            return line
        return f"{line}; missing for bmv2: {'; '.join(BACKENDS['bmv2'].missing()) or 'nothing'}"


SIMULATOR = Backend("simulator", "the embedded switch at true rates, in virtual time", "")
BACKENDS = {
    backend.name: backend
    for backend in (
        Backend("bmv2", "BMv2 in Mininet", "data_plane.backends.bmv2", True, True),
        Backend("mininet", "the embedded switch in Mininet", "data_plane.backends.mininet", True),
        Backend(
            "embedded",
            "the embedded switch on links in memory",
            "data_plane.backends.embedded",
            is_lossless=True,
        ),
        SIMULATOR,
    )
}
EMULATED = {name: backend for name, backend in BACKENDS.items() if backend is not SIMULATOR}
"""The backends that run in real time, as processes."""
EXTERNAL = Backend("external", "switches that run elsewhere", "data_plane.backends.external")


def choose_backend(name: str = "auto") -> Backend:
    """`auto` takes the first that can run. One asked for by name never falls back."""
    if name == "auto":
        return next(backend for backend in BACKENDS.values() if not backend.missing())
    if name not in BACKENDS:
        raise InputError(unknown("backend", name, ["auto", *BACKENDS]))
    if lacks := BACKENDS[name].missing():
        raise InputError(*(f"backend {name} cannot run: {lack}" for lack in lacks))
    return BACKENDS[name]


def admin_path() -> str:
    """PATH with the folders that hold ip, tc and ethtool, which an ordinary user's often lacks."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def in_namespaces() -> list[str]:
    """The command prefix that gives a program a network of its own.

    It gets its own process ids too, so that the kernel ends everything it started when it ends.
    """
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    return ["unshare", *user, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


@cache
def _mininet_lacks() -> tuple[str, ...]:
    if sys.platform != "linux":
        return ("Mininet needs Linux",)
    path = admin_path()
    if absent := [name for name in _MININET_PROGRAMS if not shutil.which(name, path=path)]:
        packages = " ".join(dict.fromkeys(_MININET_PROGRAMS[name] for name in absent))
        return (f"Mininet lacks {', '.join(absent)} (apt install {packages})",)
    if cause := _refusal_of("tbf rate 1mbit burst 9k limit 9k"):
        return (
            f"a network namespace cannot be set up ({cause}); use sudo, or allow user "
            "namespaces: on Ubuntu 24.04, sysctl kernel.apparmor_restrict_unprivileged_userns=0",
        )
    return ()


@cache
def has_netem() -> bool:
    """Whether the kernel can delay a link's frames, and drop some at random."""
    return not _refusal_of("netem delay 1ms")


def _refusal_of(qdisc: str) -> str:
    """Why a link in a new namespace cannot have this queueing discipline; empty if it can."""
    script = f"ip link add va type veth && tc qdisc add dev va root {qdisc}"
    probe = subprocess.run(
        [*in_namespaces(), "sh", "-c", script],
        env=os.environ | {"PATH": admin_path()},
        capture_output=True,
        text=True,
    )
    return " ".join(probe.stderr.split() or ["no cause given"]) if probe.returncode else ""

"""What this machine has."""

import platform
import shutil
import subprocess
from collections.abc import Iterator
from importlib import metadata

from data_plane.backends.catalogue import BACKENDS, BMV2_PROGRAM, choose_backend
from p4src.compiler import COMPILER, is_current
from p4steer.live.shell import is_installed

# Each part, whether it is there, and its version or how to get it.
Finding = tuple[str, bool, str]

_OPTIONAL = {"distributed": "only for --scheduler; pip install '.[dask]'"}
_PROGRAMS = {
    BMV2_PROGRAM: "for the bmv2 backend; see https://github.com/p4lang/behavioral-model",
    COMPILER: "only for editing the P4; see https://github.com/p4lang/p4c",
}


def findings() -> Iterator[Finding]:
    yield "Python", True, platform.python_version()
    for package in ("p4steer", "ortools", "finsy", "scapy", "mininet", "distributed"):
        try:
            yield package, True, metadata.version(package)
        except metadata.PackageNotFoundError:
            yield package, False, _OPTIONAL.get(package, "run make install")
    for program, advice in _PROGRAMS.items():
        if shutil.which(program):
            done = subprocess.run([program, "--version"], capture_output=True, text=True)
            yield program, not done.returncode, " ".join((done.stdout + done.stderr).split())[:200]
        else:
            yield program, False, advice
    for part, is_ok, state, advice in (
        ("compiled P4", is_current(), "matches its sources", f"stale; make p4 needs {COMPILER}"),
        ("p4runtime-shell", is_installed(), "in its own environment", "make shell installs it"),
    ):
        yield part, is_ok, state if is_ok else advice
    automatic = choose_backend()
    for backend in BACKENDS.values():
        lacks, chosen = backend.missing(), "; auto takes this" if backend is automatic else ""
        yield f"backend {backend.name}", not lacks, "; ".join(lacks) or backend.description + chosen

"""The real p4runtime-shell, from an environment of its own."""

import random
import subprocess
import sys
from pathlib import Path

from control_plane.p4runtime.client import PRIMARY_ELECTION_ID
from p4steer.live.state import Live
from p4steer_base.errors import InputError

_REQUIREMENTS = Path(__file__).with_name("shell-requirements.txt")
# Far below every controller's, so the shell is only ever a backup, and below a standby's too.
_ELECTION_IDS = range(1, PRIMARY_ELECTION_ID >> 8)


def _folder() -> Path:
    is_venv = sys.prefix != sys.base_prefix
    return (Path(sys.prefix) if is_venv else Path.home() / ".cache" / "p4steer") / "p4runtime-shell"


def is_installed() -> bool:
    stamp = _folder() / _REQUIREMENTS.name
    return stamp.exists() and stamp.read_bytes() == _REQUIREMENTS.read_bytes()


def shell_python() -> Path:
    """The interpreter of the shell's environment, which is made at the first use."""
    folder = _folder()
    python = folder / "bin" / "python"
    if not is_installed():
        print(f"Installing p4runtime-shell into {folder}", file=sys.stderr)
        for command in (
            [sys.executable, "-m", "venv", "--clear", str(folder)],
            [str(python), "-m", "pip", "install", "--quiet", "-r", str(_REQUIREMENTS)],
        ):
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise InputError(f"p4runtime-shell could not be installed:\n{done.stderr.strip()}")
        (folder / _REQUIREMENTS.name).write_bytes(_REQUIREMENTS.read_bytes())
    return python


def shell_command(live: Live, switch: str) -> list[str]:
    """The election id is drawn, because two shells on one switch may not share one."""
    endpoint = live.switches[switch]
    tls = endpoint.tls
    files = {"cacert": tls.cacert, "cert": tls.cert, "private-key": tls.key} if tls else {}
    python, profile = shell_python(), _folder() / "ipython" / "profile_default"
    profile.mkdir(parents=True, exist_ok=True)
    # The shell's jedi cannot read this Python's code, and would fail at every Tab.
    (profile / "ipython_config.py").write_text("c.Completer.use_jedi = False\n")
    return [
        *("env", f"IPYTHONDIR={profile.parent}", str(python), "-P", "-m", "p4runtime_sh"),
        f"--grpc-addr={endpoint.address}",
        f"--device-id={endpoint.device_id}",
        *(["--ssl"] if tls else []),
        *(f"--{flag}={file}" for flag, file in files.items() if file),
        f"--election-id=0,{random.SystemRandom().choice(_ELECTION_IDS)}",
    ]


if __name__ == "__main__":
    shell_python()

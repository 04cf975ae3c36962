"""The released code, for benchmarks that compare with it."""

import subprocess
from pathlib import Path

CHECKOUT, RELEASED = Path(__file__).parent.parent, "5d6d139"


def unpack_release(folder: Path) -> str | None:
    """Write its files into a new folder from this repository's history, or say why that failed."""
    folder.mkdir()
    try:
        archive = subprocess.run(["git", "-C", CHECKOUT, "archive", RELEASED], capture_output=True)
    except FileNotFoundError:
        return "git is not installed"
    if archive.returncode:
        return "it needs a clone with that commit"
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return None

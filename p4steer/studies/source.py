"""Digests of the code and files that a study's figures depend on."""

import hashlib
import re
from functools import cache
from pathlib import Path

import p4steer_base
from p4steer_base.errors import InputError

PACKAGES = "control_plane data_plane p4src p4steer p4steer_base topologies traffic"


@cache
def source_digest() -> str:
    """Of all of p4steer's Python and P4. A list of only the files that matter would go stale."""
    root = Path(p4steer_base.__file__).parents[1]
    files = (file for package in PACKAGES.split() for file in (root / package).rglob("*"))
    source = sorted(file for file in files if file.suffix in (".py", ".p4") and file.is_file())
    return hashlib.sha256("".join(map(file_digest, source)).encode()).hexdigest()


@cache
def module_digest(path: Path) -> str:
    """Of a user's Python file, and of the modules beside it that it may import, however deep."""
    files = [path]
    for file in files:
        text = file.read_text(errors="replace") if file.is_file() else ""
        imports = re.findall(r"^\s*(?:from|import)\s.*", text, re.MULTILINE)
        for name in sorted(set(re.findall(r"\w+", " ".join(imports))) - set(PACKAGES.split())):
            beside = [path.with_name(f"{name}.py"), *sorted(path.parent.glob(f"{name}/**/*.py"))]
            files += [each for each in beside if each.is_file() and each not in files]
    return "".join(map(file_digest, files))


@cache
def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None

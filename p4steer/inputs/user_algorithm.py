"""A planning function in a user's own file."""

import linecache
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any

from control_plane.errors import AlgorithmFailed
from control_plane.planning.model.plan import Algorithm, Decision, Options
from topologies.errors import InputError, unknown
from topologies.model import Topology
from topologies.text import read_text
from traffic.flows.macroflow import Macroflow

DEFAULT_FUNCTION = "plan"


@dataclass(frozen=True)
class UserAlgorithm:
    """It carries its source, so that a worker on another machine needs no copy of the file."""

    path: str
    function: str
    source: str

    def __call__(
        self, topology: Topology, flows: Sequence[Macroflow], options: Options
    ) -> list[Decision]:
        function = _load(self)
        try:
            with redirect_stdout(sys.stderr):  # Standard output may be for JSON alone.
                answer = function(topology, flows, options)
                items = list(answer) if isinstance(answer, Iterable) else [answer]
        except (Exception, SystemExit) as error:
            raise AlgorithmFailed(f"{self.function} failed:\n{self.trace(error)}") from error
        return [self._checked(item) for item in items]

    def trace(self, error: BaseException) -> str:
        """The traceback from the user's own code on."""
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename != self.path:
            frames = frames.tb_next
        return "".join(traceback.format_exception(type(error), error, frames)).rstrip()

    def _checked(self, item: Any) -> Decision:
        """With plain Python types in place of lists and NumPy's integers."""
        if not (
            isinstance(item, Decision)
            and isinstance(item.id, str)
            and isinstance(item.reason, str)
            and isinstance(item.route, list | tuple)
            and all(isinstance(switch, str) for switch in item.route)
            and isinstance(item.report_hop, Integral)
            and isinstance(item.middlebox_hop, Integral | None)
            and isinstance(item.function_hops, list | tuple)
            and all(isinstance(hop, Integral) for hop in item.function_hops)
        ):
            raise AlgorithmFailed(
                f"{self.path}: {self.function} must give a p4steer.Decision for each flow, with "
                f"switch ids as its route and whole numbers as its hops, but gave {item!r:.200}"
            )
        hop = None if item.middlebox_hop is None else int(item.middlebox_hop)
        return replace(
            item,
            route=tuple(item.route),
            middlebox_hop=hop,
            report_hop=int(item.report_hop),
            function_hops=tuple(map(int, item.function_hops)),
        )


def resolve_algorithm(name: str) -> str | Algorithm:
    """FILE.py:FUNCTION, or FILE.py for its function `plan`. Any other name is left as it is."""
    file, _, function = (
        (name, "", DEFAULT_FUNCTION) if name.endswith(".py") else name.rpartition(":")
    )
    if not file.endswith(".py"):
        return name
    algorithm = UserAlgorithm(str(Path(file).absolute()), function, read_text(Path(file)))
    _load(algorithm)
    return algorithm


@cache
def _load(algorithm: UserAlgorithm) -> Callable[..., Any]:
    path = Path(algorithm.path)
    module = ModuleType(f"p4steer_user_{path.stem}")
    sys.modules[module.__name__] = module
    module.__file__ = algorithm.path
    linecache.cache[algorithm.path] = (0, None, algorithm.source.splitlines(True), algorithm.path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # For the user's other modules; ours come first.
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(algorithm.source, algorithm.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: cannot be loaded:\n{algorithm.trace(error)}") from error
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if algorithm.function not in functions:
        raise InputError(f"{path}: {unknown('function', algorithm.function, functions)}")
    found: Callable[..., Any] = functions[algorithm.function]
    return found

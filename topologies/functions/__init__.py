"""The kinds of middlebox function: one module and one row each. See docs/pipeline.md."""

from topologies.functions.compress import Compress
from topologies.functions.encapsulate import Encapsulate
from topologies.functions.inspect import Inspect
from topologies.functions.kind import Kind
from topologies.functions.program import UserProgram

KINDS: dict[str, Kind] = {
    "compress": Compress(),
    "encapsulate": Encapsulate(),
    "inspect": Inspect(),
    "program": UserProgram(),
}

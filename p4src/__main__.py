"""`make p4`: compile the program."""

import sys

from p4src.compiler import CompileError, compile_program

try:
    print(f"Compiled into {compile_program().pipeline.parent}")
except CompileError as error:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(2)

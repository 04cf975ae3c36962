"""The keeper's process. It inherits the folder's lock, and reads its orders from standard input."""

import sys

import typer

from p4steer.live.keeper import main

try:
    main()
except typer.Exit as error:
    sys.exit(error.exit_code)

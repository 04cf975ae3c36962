"""The daemon's process. It inherits the folder's lock, and reads its config from standard input."""

import sys

import typer

from p4steer.live.daemon import main

try:
    main()
except typer.Exit as error:
    sys.exit(error.exit_code)

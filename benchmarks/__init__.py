"""Benchmarks: `make bench`. They run with the library settings of the command line."""

import os

from data_plane.child import LIBRARY_SETTINGS

os.environ.update(LIBRARY_SETTINGS | dict(os.environ))

"""Benchmarks: `make bench`. They run with the library settings of the command line."""

from data_plane.child import use_library_settings

use_library_settings()

"""The defaults that the commands and the Python functions share. It imports nothing."""

DEFAULT_ALGORITHM = "rl_rfrd"
DEFAULT_DEMANDS = 40

"""The running root and local controllers."""

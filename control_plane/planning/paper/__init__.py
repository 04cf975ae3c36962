"""The algorithms of Liu et al., and the baselines."""

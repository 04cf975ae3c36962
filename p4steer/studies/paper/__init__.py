"""The experiments and claims of Liu et al., which `reproduce` tests."""

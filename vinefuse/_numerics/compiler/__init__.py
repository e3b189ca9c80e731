"""The way from a formula in Python to vectorised machine code: lanes, jets, kernels and programs."""

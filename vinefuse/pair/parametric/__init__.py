"""Pair copulas of the parametric families: their kernels, and their fit to points and intervals."""

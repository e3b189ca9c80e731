"""Repair of estimated correlation matrices."""

from __future__ import annotations

import numpy as np

from .arrays import Floats


def definite(matrix: Floats, floor: float = 1e-6) -> Floats:
    """A correlation matrix close to this one, from its eigenvalues made positive and raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))

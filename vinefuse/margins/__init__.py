"""The distribution of one variable's readings."""

from ._empirical import pseudo_obs

__all__ = ["pseudo_obs"]

"""What every copula of many variables shares."""

from __future__ import annotations

from .integration._estimate import Estimate

__all__ = ["Estimate"]

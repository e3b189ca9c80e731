"""Tuning values that a model keeps in its record, so that a new default leaves saved models as they are."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .values import Value


def tuned(default: Any, least: float, most: float) -> Any:
    """A field of a `Tuning`: a number or a tuple of numbers, with the range in which the code can work with it."""
    return field(default=default, metadata={"range": (least, most)})


@dataclass(frozen=True, eq=False)
class Tuning(Value):
    """A group of tuning values. A subclass names its `kind`, and declares each value with `tuned` and its reason."""

    def __post_init__(self) -> None:
        for member in fields(self):
            if "range" not in member.metadata:
                continue
            least, most = member.metadata["range"]
            value = getattr(self, member.name)
            numbers = np.ravel(np.array(value, object))
            if not len(numbers) or not all(least <= number <= most for number in numbers):
                raise ValueError(f"the tuning value {member.name} must lie from {least:g} to {most:g}, not {value!r}")

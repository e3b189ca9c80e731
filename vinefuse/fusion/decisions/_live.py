"""The base of the few objects that have state."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from ..._core.records import Savable
from ..._core.summary import Printed


class Live(Savable, Printed):
    """Subclasses are dataclasses whose fields are their whole state. One stream feeds each, from one thread."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

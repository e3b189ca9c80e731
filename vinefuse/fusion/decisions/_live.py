"""The base of the few objects that have state."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from ..._core.records import Savable
from ..._core.summary import Summary


class Live(Savable):
    """Subclasses are dataclasses whose fields are their whole state. One stream feeds each, from one thread."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

"""The base of every model: an immutable value that compares, pickles and prints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from html import escape
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Summary(NamedTuple):
    """A title and a table, to show as text or in a notebook."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    omitted: int = 0

    def text(self) -> str:
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([self.title, *lines, *([f"... and {self.omitted} more"] if self.omitted else [])])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = [*self.rows, *([[f"... and {self.omitted} more"]] if self.omitted else [])]
        body = line("th", self.header) + "".join(line("td", row) for row in rows)
        return f"<table><caption>{escape(self.title)}</caption>{body}</table>"


class Value:
    """Subclasses are frozen dataclasses. Their fields are their whole state; all else is cache."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        self.__dict__.update(values)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False
        self._set(**state)

    def _key(self) -> Any:
        return _hashable(tuple(self.__getstate__().values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Shown(Value):
    """A value that prints as a table."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return tuple(map(_hashable, value)) if isinstance(value, tuple) else value

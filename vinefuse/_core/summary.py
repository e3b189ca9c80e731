"""Tables for a terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import NamedTuple


class Summary(NamedTuple):
    """A title and a table, to show as text or in a notebook."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    omitted: int = 0
    notes: Sequence[str] = ()
    """Sentences to show below the table."""

    def text(self) -> str:
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        more = [f"... and {self.omitted} more"] if self.omitted else []
        return "\n".join([self.title, *lines, *more, *(fill(note, 110) for note in self.notes)])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = [*self.rows, *([[f"... and {self.omitted} more"]] if self.omitted else [])]
        body = line("th", self.header) + "".join(line("td", row) for row in rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        caption = escape(self.title).replace("\n", "<br>")
        return f"<table><caption>{caption}</caption>{body}</table>{notes}"


class Printed:
    """An object that prints as its summary."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def heading(method: str, notes: Sequence[str]) -> str:
    """What a title says of where its figures come from. It never calls an extrapolated one validated."""
    if method == "validated" and any("extrapolated" in note for note in notes):
        return "from held-out scores, partly extrapolated"
    return method

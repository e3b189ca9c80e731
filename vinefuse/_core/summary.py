"""Tables for a terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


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

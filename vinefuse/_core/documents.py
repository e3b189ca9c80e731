"""Reading JSON as editors and operating systems leave it, with one kind of error for whatever is wrong."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

MISFITS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
"""What code raises on a document of another form than it expects. The fault may be the document's or the code's."""


@contextmanager
def parsed(text: str | bytes, what: str) -> Iterator[Any]:
    """Yields the document. A fault in it, found now or while it is used, becomes a ValueError.

    Bytes may be in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
    """
    try:
        document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{what} is damaged, or is not JSON: {error}") from None
    try:
        yield document
    except KeyError as error:
        raise ValueError(f"{what} cannot be read: it lacks the entry {error}") from error
    except MISFITS as error:
        cause = error if isinstance(error, ValueError) else f"an entry does not have the expected form ({error})"
        raise ValueError(f"{what} cannot be read: {cause}") from error

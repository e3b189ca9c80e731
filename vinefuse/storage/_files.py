"""Saved models: the file around a record, with its version and checksum."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from .._core.documents import parsed
from .._core.records import from_record, to_record
from .._core.values import Shown
from ._version1 import upgraded

FORMAT, VERSION = "vinefuse", 2


def checksum(record: Any) -> str:
    """Of the content alone: spacing, the order of keys and the spelling of numbers do not change it."""
    content = json.loads(json.dumps(record), parse_int=float)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a copula, rule, detector or test as JSON. A failure leaves any earlier file as it was."""
    if not isinstance(obj, Shown):
        raise TypeError(f"save takes one of vinefuse's models or tests, not {type(obj).__name__}")
    record = to_record(obj)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(record), "model": record}
    text, target = json.dumps(document, allow_nan=False) + "\n", Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {os.fspath(path)!r}: the folder {str(target.parent)!r} does not exist")
    draft = target.with_name(f".vinefuse-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this or an earlier release. No code in the file is run."""
    with parsed(Path(path).read_bytes(), f"the file {os.fspath(path)!r}") as document:
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it was not written by vinefuse.save")
        if document["version"] > VERSION:
            raise ValueError(
                f"it has format version {document['version']}, from a newer vinefuse. "
                f"This one reads up to version {VERSION}: upgrade it"
            )
        if document["version"] not in (1, VERSION) or document["sha256"] != checksum(document["model"]):
            raise ValueError("it is damaged or has been edited: its version or checksum is wrong")
        return from_record(upgraded(document["model"]) if document["version"] == 1 else document["model"], Shown)

"""Saved models: the file around a record, with its version and checksum."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import platform
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from .._core.documents import MISFITS, parsed
from .._core.records import Savable, from_record, to_record
from . import _version1, _version2, _version4, _version5
from ._streams import read_up_to, write_all

FORMAT, VERSION = "vinefuse", 6

File: TypeAlias = str | os.PathLike[str] | IO[Any]

_UPGRADES = {1: _version1.upgraded, 2: _version2.upgraded, 4: _version4.upgraded, 5: _version5.upgraded}
"""From an earlier version to the next. A record of version 3 is one of version 4 as it stands."""
_GLIMPSE = 2**20  # a larger file is read whole only if one of its ends shows that it is ours
_MARK = re.compile(rb'"format"\s*:\s*"vinefuse"')


def checksum(record: Any) -> str:
    """Of the content alone: spacing, the order of keys and the spelling of numbers do not change it."""
    content = json.loads(json.dumps(record), parse_int=float)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(obj: Any, path: File) -> None:
    """Write a model, a test or a live state as JSON.

    A file is written under another name and then moved into place, so a failure leaves any earlier file as it was.
    The new file has that one's permissions, and its owner and group as far as the system allows.

    Parameters
    ----------
    obj : object
        A copula, distribution, mixture, rule, detector, test or monitor, or what a ``start()`` has returned.
    path : str, path or file object
        Where to write. A file object may be binary or text, and stays open. A pipe or device is written to, not
        replaced.

    Raises
    ------
    PermissionError
        If the file exists and is write-protected.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO()
    >>> vf.save(vf.PairCopula("clayton", [2.0]), file)
    >>> file.getvalue()[:36]
    '{"format": "vinefuse", "version": 6,'
    """
    if not isinstance(obj, Savable):
        raise TypeError(f"save takes one of vinefuse's models, tests or live states, not {type(obj).__name__}")
    record = to_record(obj)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(record), "model": record}
    text = json.dumps(document, allow_nan=False) + "\n"
    if isinstance(path, str | os.PathLike):
        _write_file(Path(path), text)
    elif not hasattr(path, "write"):
        raise TypeError(f"path must be a path or a file object, not {type(path).__name__}")
    else:
        write_all(path, text if isinstance(path, io.TextIOBase) or hasattr(path, "encoding") else text.encode())


def _write_file(path: Path, text: str) -> None:
    if path.exists() and not path.is_file():
        path.write_text(text, "utf-8")
        return
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {str(path)!r}: the folder {str(target.parent)!r} does not exist")
    # Moving a draft into place would need no permission on the file itself.
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(f"cannot save {str(path)!r}: the file is write-protected")
    draft = target.with_name(f".vinefuse-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            _copy_owner(target, draft)  # first, since a change of owner clears some bits of the mode
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_owner(source: Path, draft: Path) -> None:
    """Only a privileged user may give a file away, but any member of its group may keep that."""
    if hasattr(os, "chown"):
        status = source.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)


def load(path: File) -> Any:
    """Read what `save` wrote, in this or an earlier release. No code in the file is run.

    Parameters
    ----------
    path : str, path or file object
        What to read. A file object may be binary or text, and stays open.

    Returns
    -------
    object
        The object that was saved. It gives identical results.

    Raises
    ------
    ValueError
        If the file is damaged, is not one of vinefuse's, or comes from a later release.

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO()
    >>> vf.save(vf.PairCopula("clayton", [2.0]), file)
    >>> vf.load(io.BytesIO(file.getvalue()))
    PairCopula('clayton', [2])
    """
    if isinstance(path, str | os.PathLike):
        with open(path, "rb") as file:
            return _read_file(file, f"the file {os.fspath(path)!r}")
    if not hasattr(path, "read"):
        raise TypeError(f"path must be a path or a file object, not {type(path).__name__}")
    return _read_file(path, f"the file {path.name!r}" if hasattr(path, "name") else "the file")


def _read_file(file: IO[Any], what: str) -> Any:
    with parsed(_content(file, what), what) as document:
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it was not written by vinefuse.save")
        version, record = document["version"], document["model"]
        if version > VERSION:
            raise ValueError(
                f"it has format version {version}, from a newer vinefuse. This one reads up to version {VERSION}: "
                "upgrade it"
            )
        if version not in range(1, VERSION + 1) or document["sha256"] != checksum(record):
            raise ValueError("it is damaged or has been edited: its version or checksum is wrong")
    try:
        for earlier, upgraded in _UPGRADES.items():
            if version <= earlier:
                record = upgraded(record)
        return from_record(record, Savable)
    except MISFITS as error:
        raise ValueError(
            f"{what} is intact, as its checksum shows, but its model cannot be built ({type(error).__name__}: "
            f"{error}). Unless another program wrote it, this is a fault of vinefuse under Python "
            f"{platform.python_version()} and numpy {np.__version__}. Keep the file, and report this message"
        ) from error


def _content(file: IO[Any], what: str) -> Any:
    """All of a file that is small or ours. An editor may have put the entry "format" first or last."""
    head = read_up_to(file, _GLIMPSE)
    if len(head) < _GLIMPSE:
        return head
    if not (_has_mark(head) or _has_mark(_last_bytes(file))):
        raise ValueError(f"{what} cannot be read: it was not written by vinefuse.save")
    return head + read_up_to(file, math.inf)


def _has_mark(part: str | bytes) -> bool:
    """Without its zero bytes, the mark reads the same in UTF-8, UTF-16 and UTF-32."""
    return bool(_MARK.search((part.encode(errors="ignore") if isinstance(part, str) else part).replace(b"\0", b"")))


def _last_bytes(file: IO[Any]) -> bytes:
    """Of a plain file or a buffer. Other streams would have to be read to their end."""
    if not (isinstance(file, io.BufferedReader | io.FileIO | io.BytesIO) and file.seekable()):
        return b""
    place = file.tell()
    file.seek(-4096, os.SEEK_END)
    last = file.read(4096)
    file.seek(place)
    return bytes(last)

"""The JSON text of a model of pyvinecopulib, from whatever holds it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip file, such as R's saveRDS writes",
    b"BZh": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"PK\x03\x04": "a zip archive",
    b"X\n": "an RDS file of R",
    b"RDX": "an RData file of R",
    b"\x80": "a pickle",
    b"\xd9\xd9\xf7": "CBOR",
    **{bytes([first]): "CBOR" for first in range(0xA0, 0xC0)},  # these open a map
}


def json_text(source: Any) -> str | bytes:
    """From text, bytes, a path, an open file, the parsed document, or an object with `to_json`."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        source = Path(source).expanduser().read_bytes()
    elif isinstance(source, Mapping):
        source = json.dumps(dict(source), default=lambda array: array.tolist())
    elif hasattr(source, "to_json"):
        source = source.to_json()
    elif hasattr(source, "read"):
        source = source.read()
    if isinstance(source, str):
        return source
    if not isinstance(source, bytes | bytearray | memoryview):
        raise ValueError(
            f"a pyvinecopulib model is a Vinecop, a Bicop, or the text, path or open file of their JSON, "
            f"not a {type(source).__name__}"
        )
    content = bytes(source)
    for opening, name in _OTHER_FORMATS.items():
        if content.startswith(opening):
            raise ValueError(
                f"the pyvinecopulib model is {name}, a format that vinefuse does not read. Open it with the library "
                "that wrote it, and pass the Vinecop itself or save it as JSON"
            )
    return content


def _is_path(text: str) -> bool:
    """A model's text opens with a brace, so other text is a path if it names a file or ends as one does."""
    if text.lstrip("\ufeff \t\r\n").startswith("{"):
        return False
    return os.path.exists(os.path.expanduser(text)) or text.lower().endswith((".json", ".cbor"))

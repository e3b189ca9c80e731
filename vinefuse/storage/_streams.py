"""Whole reads and writes on streams that take or give a little at a time, such as pipes and sockets."""

from __future__ import annotations

import io
import time
from collections.abc import Callable
from functools import partial
from typing import IO, Any

_PIECE = 2**16  # a pipe holds no more, and a raw stream sets aside all the room that it is asked to fill
_PATIENCE = 5.0  # seconds for a stream that does not block: long for a live peer, and short of seeming to hang
_PAUSE = 0.002  # seconds between attempts, which leaves the processor to that peer


def write_all(stream: IO[Any], content: str | bytes) -> None:
    """A raw stream returns None if it has taken nothing. From any other writer, None means that it does not count."""

    def write(piece: Any) -> int | None:
        taken = stream.write(piece)
        return taken or None if type(taken) is int or isinstance(stream, io.RawIOBase) else len(piece)

    done, size = 0, len(content)
    while done < len(content):
        fault = f"the stream has taken {done} of {len(content)} bytes, and takes no more"
        done += _when_ready(partial(write, content[done : done + size]), fault)
        size = _PIECE


def read_up_to(stream: IO[Any], most: float) -> Any:
    """So many bytes or characters, or all that are left if those are fewer."""
    pieces, count = list[Any](), 0
    while count < most and (not pieces or pieces[-1]):
        read = partial(stream.read, int(min(_PIECE, most - count)))
        pieces.append(_when_ready(read, "the stream gives no more, although it has not ended"))
        count += len(pieces[-1])
    return ("" if isinstance(pieces[0], str) else b"").join(pieces)


def _when_ready(attempt: Callable[[], Any], fault: str) -> Any:
    """The first result that is not None."""
    deadline = time.monotonic() + _PATIENCE
    while (result := attempt()) is None:
        if time.monotonic() > deadline:
            raise BlockingIOError(f"{fault}. It has not been ready for {_PATIENCE:g} seconds: use one that blocks")
        time.sleep(_PAUSE)
    return result

"""Streams that take or give a little at a time, and the owner of a file."""

import io
import os

import pytest

import vinefuse as vf
from vinefuse.storage import _files, _streams

RULE = vf.FusionRule([0.9, 0.1], [0.3, 0.7])


class Narrow(io.RawIOBase):
    """It passes seven bytes a call, and is not ready at every third."""

    def __init__(self, content=b""):
        self.inner, self.calls = io.BytesIO(content), 0

    def write(self, data):
        self.calls += 1
        return self.inner.write(data[:7]) if self.calls % 3 else None

    def readinto(self, room):
        self.calls += 1
        return self.inner.readinto(memoryview(room)[:7]) if self.calls % 3 else None


@pytest.mark.parametrize("glimpse", [40, 2**20])
def test_all_bytes_pass(glimpse, monkeypatch):
    monkeypatch.setattr(_files, "_GLIMPSE", glimpse)
    vf.save(RULE, narrow := Narrow())
    vf.save(RULE, whole := io.BytesIO())
    assert narrow.inner.getvalue() == whole.getvalue() and vf.load(Narrow(whole.getvalue())) == RULE


@pytest.mark.parametrize("answer", [0, None])
def test_a_stream_that_takes_nothing(answer, monkeypatch):
    monkeypatch.setattr(_streams, "_PATIENCE", 0.01)
    monkeypatch.setattr(Narrow, "write", lambda self, data: answer)
    with pytest.raises(BlockingIOError, match="has taken 0 of"):
        vf.save(RULE, Narrow())


@pytest.mark.skipif(not hasattr(os, "chown"), reason="files have no owners here")
def test_the_owner_is_kept_where_it_may_be(tmp_path, monkeypatch):
    vf.save(RULE, path := tmp_path / "rule.json")
    wanted = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), max(os.getgroups(), default=os.getegid()))
    os.chown(path, *wanted)
    vf.save(RULE, path)
    assert (path.stat().st_uid, path.stat().st_gid) == wanted

    def refuse(*args):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    vf.save(RULE, path)
    assert vf.load(path) == RULE

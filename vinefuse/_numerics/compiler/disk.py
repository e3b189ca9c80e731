"""Machine code on disk. Whatever is wrong with an entry or its folder, the result is to compile again.

An entry is named after its function, the digest of that function's code, and a digest of all else that machine code
depends on: the argument types, the processor and the versions. It carries a checksum, since damaged machine code
would crash the process.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).resolve().parents[2]
_LIFETIME = 180 * 86_400  # seconds, after which an entry that nothing has replaced is cleared too


def _short_hash(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _folders() -> list[Path]:
    """Where entries may lie, in the order of preference. Each installation has folders of its own."""
    own = f"vinefuse-{_short_hash(str(_PACKAGE))}"
    if chosen := vars(numba.config)["CACHE_DIR"]:
        return [Path(chosen, own)]
    return [_PACKAGE / "__pycache__" / "compiled", Path(AppDirs("numba", appauthor=False).user_cache_dir, own)]


class DiskCache(NullCache):
    """Takes the place of numba's own cache for one function."""

    def __init__(self, name: str, code_digest: str) -> None:
        self.name, self.code_digest = name, code_digest

    def _entry(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
        types = getattr(signature, "args", signature)
        return f"{self.name}-{self.code_digest}-{_short_hash(str(types), codegen.magic_tuple(), versions)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        entry = self._entry(signature, context.codegen())
        for folder in _folders():
            with suppress(Exception):  # a damaged pickle can raise anything
                checksum, content = IndexDataCacheFile(str(folder), entry, None).load(entry)
                if checksum == hashlib.sha256(content).digest():
                    rtsys.initialize(context)  # all that loaded code needs; preparing the whole compiler is slow
                    return CompileResultCacheImpl.rebuild(self, context, pickle.loads(content))  # type: ignore[arg-type]
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses that are good in this process only
            return
        entry = self._entry(signature, result.codegen)
        content = dumps(CompileResultCacheImpl.reduce(self, result))  # type: ignore[arg-type]
        for folder in _folders():
            with suppress(Exception):  # such as a full disk, or a damaged index that cannot be removed
                folder.mkdir(parents=True, exist_ok=True)
                self._clear(folder, entry)
                IndexDataCacheFile(str(folder), entry, None).save(entry, (hashlib.sha256(content).digest(), content))
                return

    def _clear(self, folder: Path, entry: str) -> None:
        """Remove what is left of this entry, this function's earlier versions, and anything very old."""
        for file in os.scandir(folder):
            name, _, rest = file.name.partition("-")
            superseded = name == self.name and not rest.startswith(self.code_digest)
            with suppress(OSError):  # another process may be clearing too
                if superseded or file.name.startswith(entry) or file.stat().st_mtime < time.time() - _LIFETIME:
                    os.unlink(file)

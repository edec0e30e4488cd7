"""The disk cache of compiled kernels.

numba's own watches only the file of a kernel, though its helpers and constants come from
others. It raises where a file is damaged or the disk is full, and it ignores a read-only folder.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import __version__ as numba_version
from numba.core import config
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    InTreeCacheLocator,
    UserProvidedCacheLocator,
    UserWideCacheLocator,
)
from numba.core.serialize import dumps

# Whether the kernels raise IndexError at a stray index. They are then slower, and cached apart.
CHECKS_INDICES = os.environ.get("TORCHSAMPLE_CHECK_INDICES") == "1"

_CORE = Path(__file__).parents[1] / "_core"
_COMPILED_CORE = ("constants", "formulas", "layout")  # The rest of it runs only in Python.
_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.M)


def _can_enter_kernel(file: Path) -> bool:
    return file.is_file() and (file.parent != _CORE or file.stem in _COMPILED_CORE)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's source, and the files that its relative imports name."""
    source = path.read_bytes()
    imported = []
    for dots, module, names in _IMPORT.findall(source.decode()):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for target in (base, *(base / name for name in re.findall(r"\w+", names))):
            imported += [target.with_suffix(".py"), target / "__init__.py"]
    return source, list(filter(_can_enter_kernel, imported))


@cache
def source_digest(path: Path) -> str:
    """A hash of a file and of everything that it imports from its package."""
    files = [path]
    for file in files:
        files += [other for other in dict.fromkeys(_read(file)[1]) if other not in files]
    parts = [numba_version.encode(), *(_read(file)[0] for file in files)]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class _Files:
    """One file for each signature, which begins with a checksum of the rest."""

    def __init__(self, folder: str, first_choice: str, name: str, digest: str) -> None:
        self._folder = Path(folder)
        self._first_choice = Path(first_choice)  # Another folder only if this one is read-only.
        self._name = f"{name}.{sys.implementation.cache_tag}"
        self._digest = digest

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{self._digest}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        if not path.exists():
            path = self._first_choice / path.name
        data = path.read_bytes()
        intact = hashlib.sha256(data[32:]).digest() == data[:32]
        return pickle.loads(data[32:]) if intact else None

    def save(self, key: Any, compiled: Any) -> None:
        data = dumps(compiled)
        unfinished = self._folder / f"{secrets.token_hex(8)}.part"
        try:
            unfinished.write_bytes(hashlib.sha256(data).digest() + data)
            unfinished.replace(self._path(key))
        finally:
            unfinished.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            if self._digest not in path.name:
                path.unlink(missing_ok=True)


class _LastResort(InTreeCacheLocator):
    """Lets a cache exist, and so be read, where no folder at all is writable."""

    def ensure_cache_path(self) -> None:
        pass


class _Locators(CompileResultCacheImpl):
    _locator_classes = [  # noqa: RUF012
        UserProvidedCacheLocator,
        InTreeCacheLocator,
        UserWideCacheLocator,
        _LastResort,
    ]


class KernelCache(FunctionCache):
    _impl_class = _Locators

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename)
        mode = "-checked" if CHECKS_INDICES else ""
        name = f"{path.stem}.{function.__name__}{mode}"
        locator = UserProvidedCacheLocator if vars(config)["CACHE_DIR"] else InTreeCacheLocator
        first_choice = locator(function, str(path)).get_cache_path()
        self._cache_file: Any = _Files(self.cache_path, first_choice, name, source_digest(path))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Whatever is wrong with the file, compiling again mends it.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)

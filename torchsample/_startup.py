"""Register the operations once torch is imported, for whoever then loads an exported program."""

import sys
import threading
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any


class _Watcher:
    """Calls back after the import that brings torch in, and then leaves ``sys.meta_path``.

    If a module of this package imports torch, that module has to finish first.
    """

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._running = 0
        self._lock = threading.Lock()

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "torch" and not name.startswith(f"{__package__}."):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        loader: Any = spec.loader

        def watched(module: ModuleType) -> None:
            del loader.exec_module
            self._run(lambda: loader.exec_module(module))

        loader.exec_module = watched
        return spec

    def _run(self, execute: Callable[[], None]) -> None:
        with self._lock:
            self._running += 1
        try:
            execute()
        finally:
            with self._lock:
                self._running -= 1
                due = not self._running and "torch" in sys.modules and self in sys.meta_path
                if due:  # In a new list, since an import may be going through the old one.
                    sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        if due:
            self._callback()


def call_after_torch(callback: Callable[[], None]) -> None:
    if "torch" in sys.modules:
        callback()
    else:  # Just before the finder that it stands in for, so that any other still comes first.
        place = next((n for n, f in enumerate(sys.meta_path) if f is PathFinder), 0)
        sys.meta_path.insert(place, _Watcher(callback))

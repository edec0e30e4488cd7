"""Repeat a call in each process that this one starts through ``multiprocessing``."""

import multiprocessing
from collections.abc import Callable
from typing import Any


class _Call:
    """Runs a function in each process that unpickles it."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_in_child, (self.function,)


def _run_in_child(function: Callable[[], None]) -> _Call:
    function()
    return _Call(function)


def repeat_in_children(key: str, function: Callable[[], None]) -> None:
    """Have spawned processes run ``function``, in place of an earlier one with the same ``key``."""
    # A new process gets a copy of these settings, which is pickled unless it is forked.
    vars(multiprocessing.current_process())["_config"][f"torchsample {key}"] = _Call(function)

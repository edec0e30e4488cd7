"""A setting of the calling thread, which the threads of its backward passes inherit."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

from .torch_private import get_thread_state, is_backward_running, set_thread_state

T = TypeVar("T")


class Setting(Generic[T]):
    """A context variable, with a copy in the state that autograd hands to its own threads.

    A device's backward pass runs in such a thread, and so does the second forward pass of
    activation checkpointing, which must choose as the first one did.
    """

    def __init__(self, name: str, default: T) -> None:
        self._name = name
        self._default = default
        self._variable: ContextVar[T | None] = ContextVar(name, default=None)

    def get(self) -> T:
        value = self._variable.get()
        if value is None and is_backward_running():
            value = get_thread_state(self._name)
        return self._default if value is None else value

    @contextmanager
    def set_to(self, value: T) -> Iterator[None]:
        outer = get_thread_state(self._name)
        token = self._variable.set(value)
        set_thread_state(self._name, value)
        try:
            yield
        finally:
            set_thread_state(self._name, outer)
            self._variable.reset(token)

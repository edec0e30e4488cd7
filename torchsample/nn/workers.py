"""Let a sampler's own generator draw anew in each loader worker and epoch.

A worker gets a copy of the generator, by a fork or a pickle, and the original never moves on. So
the first draw in a worker mixes the worker's seed in, unless the user has seeded it there.
"""

import os
import pickle
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.data import get_worker_info

_generators: WeakKeyDictionary[nn.Module, torch.Generator] = WeakKeyDictionary()
_copied_states: WeakKeyDictionary[nn.Module, Tensor] = WeakKeyDictionary()


def _send_by_value(generator: torch.Generator) -> tuple[Callable[[bytes], object], tuple[bytes]]:
    """torch sends the state as a shared tensor, which is freed before a spawned worker reads it."""
    return pickle.loads, (pickle.dumps(generator),)


def watch_generator(owner: nn.Module, generator: torch.Generator | None, *, is_copy: bool) -> None:
    """Note the generator of a new or an unpickled module."""
    if generator is None or generator.device.type != "cpu" or get_worker_info() is not None:
        return
    ForkingPickler.register(torch.Generator, _send_by_value)
    _generators[owner] = generator
    if is_copy:
        _copied_states[owner] = generator.get_state()


def _note_states() -> None:
    for owner, generator in list(_generators.items()):
        _copied_states[owner] = generator.get_state()


if hasattr(os, "register_at_fork"):
    # Before the fork, since another thread may hold a generator's lock while it happens.
    os.register_at_fork(before=_note_states)


def _was_seeded(generator: torch.Generator, copied_state: Tensor) -> bool:
    """Return whether a generator was seeded after it was copied, and not only drawn from."""
    copied = torch.Generator().set_state(copied_state)
    if generator.initial_seed() != copied.initial_seed():
        return True
    state = generator.get_state()
    is_fresh = torch.equal(state, copied.manual_seed(copied.initial_seed()).get_state())
    return is_fresh and not torch.equal(state, copied_state)


def reseed_in_worker(owner: nn.Module, generator: torch.Generator) -> None:
    """In a worker, seed a generator that still follows the one that it was copied from."""
    worker = get_worker_info()
    state = None if worker is None else _copied_states.pop(owner, None)
    if worker is not None and state is not None and not _was_seeded(generator, state):
        own = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        generator.manual_seed(own ^ worker.seed)

"""Numbered lists of records in the temporary folder."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...io.errors import os_errors_at
from ...io.table import Array


class Buckets:
    """Numbered lists of records in one file. Each keeps its records in the order that they came."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self.sizes = [0] * count
        self._file = file
        self._end = 0
        self._dtype: np.dtype[Any] | None = None
        # For each bucket, the start and the length in bytes of each of its pieces.
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(count)]

    def add_bucket(self) -> int:
        """Add an empty bucket, and return its number."""
        self.sizes.append(0)
        self._pieces.append([])
        return len(self.sizes) - 1

    def append(self, bucket: int, packed: Array) -> None:
        """Add the structured array ``packed`` to a bucket."""
        self._dtype = packed.dtype
        with os_errors_at(Path(tempfile.gettempdir())):
            self._file.seek(self._end)
            unwritten = packed.view(np.uint8).data
            while len(unwritten):  # A write may be short.
                unwritten = unwritten[self._file.write(unwritten) :]
        self._pieces[bucket].append((self._end, packed.nbytes))
        self.sizes[bucket] += len(packed)
        self._end += packed.nbytes

    def pieces(self, bucket: int) -> Iterator[Array]:
        """Yield the records of a bucket in the pieces that they came in, read-only."""
        for start, size in self._pieces[bucket]:
            self._file.seek(start)
            yield np.frombuffer(self._file.read(size), self._dtype)

    def __getitem__(self, bucket: int) -> Array:
        packed = np.empty(self.sizes[bucket], self._dtype)
        place = 0
        for piece in self.pieces(bucket):
            packed.view(np.uint8)[place : place + piece.nbytes] = piece.view(np.uint8)
            place += piece.nbytes
        return packed


MakeBuckets = Callable[[int], Buckets]


def free_scratch_bytes() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


@contextmanager
def scratch_space() -> Iterator[MakeBuckets]:
    """Give a function that makes :class:`Buckets` in the temporary folder, until the block ends.

    The files have no name, so the system removes them however the process ends.
    """
    with ExitStack() as files:

        def make_buckets(count: int) -> Buckets:
            return Buckets(files.enter_context(tempfile.TemporaryFile(buffering=0)), count)

        yield make_buckets

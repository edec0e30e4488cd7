"""The clouds of a stack, sorted apart on disk, so that a job can take one after another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...io.table import AXES, Array, Table, concatenate
from ..fields.stack import BATCH, cloud_ids, rows_by_id
from .buckets import MakeBuckets
from .chunks import ChunkedCloud, sample_positions
from .disk import pack, unpack


class DiskStack:
    """The positions and the fields ``names`` of each cloud of ``stack``, by the cloud's id."""

    def __init__(
        self, stack: ChunkedCloud, make_buckets: MakeBuckets, names: Sequence[str] = ()
    ) -> None:
        self._names = [*AXES, *names]
        self._buckets = make_buckets(0)
        self._bucket_of: dict[Any, int] = {}
        for chunk, start, end in zip(stack.read_chunks(), stack.starts, stack.ends, strict=True):
            ids = cloud_ids(chunk)
            if ids is None:
                raise ValueError(f"its field {BATCH!r} has changed while it was read")
            packed = pack(np.arange(start, end), chunk.columns, self._names)
            for cloud_id, rows in rows_by_id(ids).items():
                if cloud_id not in self._bucket_of:
                    self._bucket_of[cloud_id] = self._buckets.add_bucket()
                self._buckets.append(self._bucket_of[cloud_id], packed.take(rows))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._bucket_of)

    def __contains__(self, cloud_id: Any) -> bool:
        return cloud_id in self._bucket_of

    def rows(self, cloud_id: Any) -> Iterator[Array]:
        """Yield, for each chunk of a cloud, the rows that its points have in the stack."""
        return (piece["row"] for piece in self._buckets.pieces(self._bucket_of[cloud_id]))

    def __getitem__(self, cloud_id: Any) -> ChunkedCloud:
        """Return one cloud. It has no summary rows, as those of the stack stand for it."""
        bucket = self._bucket_of[cloud_id]

        def read_chunks() -> Iterator[Table]:
            return (Table(unpack(piece, self._names)) for piece in self._buckets.pieces(bucket))

        bounds = [0]
        samples = []
        for chunk in read_chunks():
            samples.append(sample_positions(chunk, AXES, bounds[-1], self._buckets.sizes[bucket]))
            bounds.append(bounds[-1] + len(chunk))
        position_sample = concatenate(samples)
        return ChunkedCloud(position_sample[:0], position_sample, bounds[1:], read_chunks)

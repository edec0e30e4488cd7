"""Stacks: tables that hold several clouds, which their field ``batch`` tells apart."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array, Table

BATCH = "batch"


def cloud_ids(table: Table) -> Array | None:
    """Return the field ``batch``, or None if there is none whose values could name clouds."""
    ids = table.columns.get(BATCH)
    if ids is None or ids.ndim != 1:
        return None
    if ids.dtype.kind == "f":
        ids = np.where(np.isnan(ids), np.inf, ids)  # The points without an id are one cloud.
        return ids if (ids == ids.round()).all() else None
    return ids


def is_stack(table: Table) -> bool:
    ids = cloud_ids(table)
    return ids is not None and bool((ids != ids[:1]).any())


def batch_of(table: Table) -> Tensor | None:
    """Number the clouds from 0 in the order of their first points. One cloud gives None."""
    ids = cloud_ids(table)
    if ids is None or not is_stack(table):
        return None
    _, first_rows, numbers = np.unique(ids, return_index=True, return_inverse=True)
    return torch.from_numpy(first_rows.argsort().argsort()[numbers])


def batch_at(batch: Tensor | None, index: Tensor) -> Tensor | None:
    return None if batch is None else batch[index]


def rows_by_id(ids: Array) -> dict[Any, Array]:
    """Return the rows that have each id, in ascending order."""
    order = np.argsort(ids, kind="stable")
    distinct, starts = np.unique(ids[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True))

"""Making filled categories fit each other, and those that the point had already.

A *donor* is a point that has all the values which another point lacks. That point copies them
from the nearest donor that agrees with what it knows.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...graph.neighbors import nearest
from ...io.table import Array
from ..fields.categories import copied_together
from ..fields.kinds import CATEGORICAL, are_named_alike
from ..fields.nodata import gaps_of
from ..fields.schema import Columns, Field


def _number(values: Array) -> Array:
    """Number the distinct values from 0."""
    return np.unique(values, return_inverse=True)[1]


def _number_pairs(first: Array, second: Array) -> Array:
    return _number(first * (second.max() + 1) + second)


def _one_decides_the_other(first: Array, second: Array) -> bool:
    """Tell whether the values of one field, which repeat, always have one value of the other."""
    if len(first) == 0:
        return False
    first = _number(first)
    second = _number(second)
    last_pair = _number_pairs(first, second).max()
    return bool(last_pair == max(first.max(), second.max()) and 2 * last_pair < len(first))


def _agreements(known: list[str], estimated: str) -> Iterator[list[str]]:
    """Yield the sets of fields in which a donor should agree, from the best to the last resort."""
    yield [*known, estimated]
    if known:
        yield known
        yield from ([name] for name in known if len(known) > 1)
        yield [estimated]
    yield []


def _find_donors(
    pos: Tensor, rows: Array, donors: Array, columns: Columns, agreements: Iterator[list[str]]
) -> Array:
    """Return for each of ``rows`` the nearest of ``donors``, under the first agreement possible."""
    found = np.full(len(rows), -1)
    for names in agreements:
        waiting = np.flatnonzero(found < 0)
        if len(waiting) == 0:
            break
        points = np.concatenate([rows[waiting], donors])
        keys = np.zeros(len(points), np.int64)
        for name in names:
            keys = _number_pairs(keys, _number(columns[name][points]))
        own_keys, donor_keys = np.split(keys, [len(waiting)])
        has_donor = np.isin(own_keys, donor_keys)
        if has_donor.any():
            served = waiting[has_donor]
            batches = torch.from_numpy(own_keys[has_donor]), torch.from_numpy(donor_keys)
            found[served] = donors[nearest(pos[rows[served]], pos[donors], *batches).numpy()]
    return found


def reconcile(fields: Sequence[Field], before: Columns, filled: Columns, pos: Tensor) -> Columns:
    """Return the categories among ``filled``, changed so that each point has them from one donor.

    ``fields`` describes all columns of ``before``, and ``filled`` has those that had gaps.
    """
    scalars = [field for field in fields if before[field.name].ndim == 1 and not field.color]
    together = copied_together([field for field in scalars if field.name in filled])
    names = [field.name for field in together]
    if not names:
        return {}
    categories = [field.name for field in scalars if field.kind == CATEGORICAL]
    gaps = {field.name: gaps_of([field], before) for field in scalars}

    @cache
    def belong_together(first: str, second: str) -> bool:
        both = ~(gaps[first] | gaps[second])
        is_constant = (before[second] == before[second][0]).all()
        return not is_constant and (
            are_named_alike(first, second)
            or _one_decides_the_other(before[first][both], before[second][both])
        )

    # An infinite value counts as a gap, but is not filled.
    was_filled = np.column_stack([gaps[name] & (filled[name] != before[name]) for name in names])
    changed = np.flatnonzero(was_filled.any(1))
    patterns, pattern_of_row = np.unique(was_filled[changed], axis=0, return_inverse=True)
    result = {name: filled[name].copy() for name in names}
    for number, pattern in enumerate(patterns):
        lacking = [name for name, lacks in zip(names, pattern, strict=True) if lacks]
        known = [
            other
            for other in categories
            if other not in lacking
            and any(belong_together(name, other) for name in lacking if name in categories)
        ]
        donors = np.flatnonzero(~np.any([gaps[name] for name in lacking], 0))
        if len(donors) == 0 or len(lacking) + len(known) == 1:
            continue
        rows = changed[pattern_of_row.ravel() == number]
        # The first field's own estimate steers the choice. No other estimate is trusted.
        first = lacking[0]
        columns = before | {first: filled[first]}
        sources = _find_donors(pos, rows, donors, columns, _agreements(known, first))
        for name in lacking:
            result[name][rows] = before[name][sources]
    return result

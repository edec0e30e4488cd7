"""Categories, which a point takes from one source, so that they fit each other.

Separate votes could make return 3 of 2, or give an instance the class of its neighbour.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ...io.errors import mix
from ...io.las.fields import standard_name
from ...io.table import Array
from .kinds import CATEGORICAL, TIME, describes_pulse, names_class
from .nodata import gaps_of
from .schema import Columns, Field, groups_of, stack_columns

_RETURN_FIELDS = {"return_number", "number_of_returns"}
_BLOCK = 2**14  # Targets whose neighbours' values stay in the cache.


def copied_together(fields: Sequence[Field]) -> list[Field]:
    """Return the fields that come from one source, with the classes first.

    These are the categories. If one of them describes the scanner's pulse, the times are too.
    """
    categories = [field for field in fields if field.kind == CATEGORICAL]
    categories.sort(key=lambda field: not names_class(field.name))
    if any(describes_pulse(field.name) for field in categories):
        return categories + [field for field in fields if field.kind == TIME]
    return categories


def check_returns(new: Collection[str], own: Collection[str], allow_mixing: bool) -> None:
    """Refuse to give a cloud with the fields ``own`` only one of the two numbers of a return."""
    replaced = _RETURN_FIELDS.intersection(map(standard_name, new))
    kept = _RETURN_FIELDS.intersection(map(standard_name, own)) - replaced
    if replaced and kept:
        mix(f"{replaced.pop()} is carried without {kept.pop()}, so they may not fit", allow_mixing)


def _keep_majority(votes: Array, weight: Array, eligible: Array) -> Array:
    """Return the ``eligible`` neighbours that have the value with the most weight among them.

    ``votes`` is ``(targets, k, C)``. Ties go to the value of the nearest.
    """
    agree = (votes[:, :, None] == votes[:, None]).all(3)
    scores = np.einsum("nij,nj->ni", agree, np.where(eligible, weight.clip(0), 0))
    best = np.where(eligible, scores, -1).argmax(1)
    return np.asarray(eligible & agree[np.arange(len(best)), best])


def elect_sources(
    fields: Sequence[Field], columns: Columns, sources: Array, weight: Array
) -> Array:
    """Return for each target the one of its ``sources`` that it copies all ``fields`` from.

    Only sources with data in the same fields as the nearest take part. They vote on one field
    after another, and the losers of each vote drop out. The nearest that remains is elected. What
    describes a pulse is a record of one measurement, and is not voted on.
    """
    gap_masks = []
    ballots = []
    for group in groups_of(fields):
        gaps = gaps_of(group, columns)
        if gaps.any():
            gap_masks.append(gaps)
        if group[0].kind == CATEGORICAL and not describes_pulse(group[0].name):
            ballots.append((stack_columns(group, columns), gaps))

    elected = np.empty(len(sources), sources.dtype)
    for start in range(0, len(sources), _BLOCK):
        block = slice(start, start + _BLOCK)
        near = sources[block]
        eligible = np.ones(near.shape, bool)
        for gaps in gap_masks:
            eligible &= gaps[near] == gaps[near[:, :1]]
        for values, gaps in ballots:
            votes = values.take(near, 0)
            rows = np.flatnonzero((votes != votes[:, :1]).any((1, 2)) & ~gaps[near[:, 0]])
            eligible[rows] = _keep_majority(votes[rows], weight[block][rows], eligible[rows])
        elected[block] = near[np.arange(len(near)), eligible.argmax(1)]
    return elected

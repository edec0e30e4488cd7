"""Graphs in the batches of a ``DataLoader``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.torch_private import register_collate
from .graph import Graph, csr_of, from_parts, named_parts


def collate(graphs: Sequence[Graph], **_: Any) -> Graph:
    """One graph of all the points; the clouds of each are numbered after those before."""
    if len({graph.pos is None for graph in graphs}) > 1:
        raise ValueError("graphs must all have positions, or none")
    listed = any("place" in graph._parts for graph in graphs)
    pieces: list[dict[str, Tensor]] = []
    points = edges = clouds = 0
    for graph in graphs:
        perm, ptr, rowptr, col = csr_of(graph).csr
        batch = torch.zeros_like(perm) if graph.batch is None else graph.batch
        first = 1 if pieces else 0
        csr = perm + points, ptr[first:] + points, rowptr[first:] + edges, col + points
        place = graph._places() + edges if listed else None
        if place is not None and len(place) < len(col):
            raise ValueError("a graph built within asynchronous() collates only with built graphs")
        weight = csr_of(graph).weight
        batch = batch + clouds
        pieces.append(named_parts(csr, weight=weight, pos=graph.pos, batch=batch, place=place))
        points = points + len(perm)
        edges = edges + len(col)
        clouds = int(batch.max()) + 1 if len(batch) else clouds + 1
    return from_parts({name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]})


register_collate(Graph, collate)

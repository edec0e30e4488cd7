"""Graphs in the batches of a ``DataLoader``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.layout import CSR
from .._core.torch_private import register_collate
from .graph import Graph, batch_of, csr_of, from_parts, named_parts, pos_of


def collate(graphs: Sequence[Graph], **_: Any) -> Graph:
    """Join graphs into one. The clouds of each are numbered after those of the graphs before it."""
    if len({pos_of(graph) is None for graph in graphs}) > 1:
        raise ValueError("graphs must all have positions, or none")
    # The edges of a graph that was given as a list keep their order.
    keeps_order = any("place" in graph._parts for graph in graphs)
    pieces: list[dict[str, Tensor]] = []
    points = edges = clouds = 0
    for graph in graphs:
        (perm, ptr, rowptr, col), weight = csr_of(graph)
        if pieces:  # The graph before has given the first bound.
            ptr = ptr[1:]
            rowptr = rowptr[1:]
        csr = CSR(perm + points, ptr + points, rowptr + edges, col + points)
        place = graph._places() + edges if keeps_order else None
        if place is not None and len(place) < len(col):
            raise ValueError("a graph built within asynchronous() collates only with built graphs")
        own_batch = batch_of(graph)
        batch = torch.full_like(perm, clouds) if own_batch is None else own_batch + clouds
        pieces.append(named_parts(csr, weight=weight, pos=pos_of(graph), batch=batch, place=place))
        points += len(perm)
        edges += len(col)
        clouds = int(batch.max()) + 1 if len(batch) else clouds + 1
    return from_parts({name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]})


register_collate(Graph, collate)

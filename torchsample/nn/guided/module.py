"""The module: its checks, the prior from the nearest samples, and the solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._core import checks
from ..._core.functional import is_transformed
from ..._core.layout import CSR
from ..._core.ops import detached, indices_like, operation
from ..._core.segment import arange_like, endpoints, ptr2index
from ..._kernels import may_synchronize
from ...graph.clouds import match_sizes
from ...graph.edges import valid_weights
from ...graph.graph import Graph, assembled, batch_of, csr_of, pos_of
from ...reconstruction.boundary import checked_index, checked_sample_map
from ...reconstruction.glr import reconstruct
from ...reconstruction.kriging import VARIOGRAMS, Clouds, local_interpolation
from ...reconstruction.problem import as_columns, shaped_like
from .networks import EdgeNetwork, SampleNetwork
from .pairs import compare, gather
from .surface import Surface, describe_surface, geometry_dtype, geometry_width, split_geometry

_OTHER_POINTS = (
    "geometry must describe the graph's positions; compute it again after moving or reordering them"
)
_OTHER_CLOUDS = (
    "geometry must describe the graph's clouds; give describe and the graph the same batch, "
    "and compute it again after cropping"
)


def _fake_index(index: Tensor, *_: Any) -> Tensor:
    return indices_like(index, index.shape[0])


@operation("valid_guided_index", fake=_fake_index)
def _valid_index(
    index: Tensor, topology: list[Tensor], guide: Tensor, pos: Tensor, geometry: Tensor
) -> Tensor:
    """Check the contents of the arguments, and return a copy of ``index``.

    The caller must go on with the copy, since a compiler drops a call whose result is unused.
    """
    csr = CSR(*topology)
    checked_sample_map(index, csr, may_synchronize(index))
    checks.check_cloud_values(guide, None, None, ("guide", "batch"))
    surface, described_size = split_geometry(geometry)
    checks.require((Surface.unpack(surface).pos == pos.T).all(), _OTHER_POINTS)
    cloud_size = csr.ptr.diff()[ptr2index(csr.ptr, len(pos))].to(geometry.dtype)
    checks.require((described_size[csr.perm] == cloud_size).all(), _OTHER_CLOUDS)
    return index.clone(memory_format=torch.contiguous_format)


def _check_geometry(geometry: Tensor, pos: Tensor) -> None:
    checks.check_signal(geometry, "geometry", pos.shape[0], pos.device)
    if geometry.shape[1:] != (geometry_width(pos),) or geometry.dtype != geometry_dtype(pos):
        raise ValueError(
            f"geometry must come from describe, as {geometry_width(pos)} columns of "
            f"{geometry_dtype(pos)}, got shape {tuple(geometry.shape)} of {geometry.dtype}"
        )


def _transposed(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a tensor (N,) or (N, C) as [C, N], in its own type or ``dtype`` if that is wider."""
    return as_columns(x, torch.promote_types(x.dtype, dtype)).T.contiguous()


class GuidedReconstruction(nn.Module):
    """Learn to carry sampled values along a guide that is known at every point.

    A small network weighs each point's ``k`` nearest samples by the shape of the surface and by
    the guide, which gives a prior. A second one weighs the graph's edges, and :func:`reconstruct`
    smooths the prior along them, with a learned confidence at each point and the samples fixed.

    The result is linear in the values and treats their channels alike, so one trained module
    serves any number of them. It does not depend on the other clouds of a batch. Nor does it depend
    on a cloud's scale, position or rotation, unless rounding breaks a tie between equal distances.
    Untrained, the module is about as good as :func:`upsample`.

    Args:
        guide_channels: The number of channels of the guide.
        hidden: The width of the two networks.
        k: The number of samples that each point's prior draws on.
        solve: If False, the module returns the prior and has no second network. That is quicker,
            and as accurate for chroma, but less so for labels.

    Example:
        >>> pos, color = torch.rand(100, 3), torch.rand(100, 3)
        >>> layer = nn.GuidedReconstruction(guide_channels=3)
        >>> scores = layer(torch.eye(2), torch.tensor([7, 40]), build_graph(pos), color)
        >>> scores.shape, scores[40].tolist()
        (torch.Size([100, 2]), [0.0, 1.0])
    """

    def __init__(
        self, guide_channels: int, hidden: int = 24, k: int = 8, *, solve: bool = True
    ) -> None:
        super().__init__()
        checks.check_count(guide_channels, "guide_channels")
        checks.check_count(hidden, "hidden")
        checks.check_count(k, "k")
        self.guide_channels = int(guide_channels)
        self.hidden = int(hidden)
        self.k = int(k)
        self.samples = SampleNetwork(self.guide_channels, self.hidden)
        self.edges = EdgeNetwork(self.guide_channels, self.hidden) if solve else None

    @staticmethod
    def describe(
        pos: Tensor,
        batch: Tensor | None = None,
        *,
        normal: Tensor | None = None,
        batch_size: int | None = None,
        sizes: Sequence[int] | None = None,
    ) -> Tensor:
        """Describe the surface around each point, to keep and pass as ``geometry``.

        Args:
            pos: Positions, shape ``(N, D)``.
            batch: The cloud of each point, shape ``(N,)``, in any order.
            normal: A direction on the front side of the surface at each point, shape ``(N, D)``.
                It only tells the front from the back, so the direction to the sensor serves as
                well as a true normal. The default is the direction to the cloud's centre.
            batch_size: A bound on the ids in ``batch``, which saves a wait for the device.
            sizes: The number of points of each cloud id, which implies ``batch_size``.

        Returns:
            A row for each point, with no gradient. It depends on no parameter, and the rows of
            several clouds can be joined like those of any other attribute of the points.

        Raises:
            ValueError: If shapes disagree, or a position or a normal is not finite.
        """
        checks.check_positions(pos)
        batch = checks.checked_batch(batch, pos.shape[0], pos.device)
        batch, batch_size = match_sizes(pos, batch, batch_size, sizes)
        if normal is not None:
            checks.check_positions(normal, "normal")
            checks.check_rows(normal, "normal", pos.shape[0], pos.device)
            if normal.shape[1] != pos.shape[1]:
                raise ValueError(
                    f"normal must have {pos.shape[1]} columns, got shape {tuple(normal.shape)}"
                )
        return describe_surface(pos.detach(), batch, detached(normal), batch_size)

    def forward(
        self,
        values: Tensor,
        index: Tensor,
        graph: Graph,
        guide: Tensor,
        *,
        normal: Tensor | None = None,
        geometry: Tensor | None = None,
        batch_size: int | None = None,
        sizes: Sequence[int] | None = None,
    ) -> Tensor:
        """Return the values at all points.

        Args:
            values: The samples, floating point, shape ``(S,)`` or ``(S, C)``.
            index: The point of each sample, shape ``(S,)``, in any order. No point may repeat, and
                each cloud needs at least one.
            graph: A graph on ``N`` points, with positions. Its weights are replaced by learned
                ones, but an edge of weight 0 stays cut in the solve. The prior ignores the edges.
            guide: Floating point, shape ``(N, guide_channels)``, or ``(N,)`` for one channel.
                It should span about 0 to 1.
            normal: As for :meth:`describe`. A module that was trained with it needs it afterwards
                too. With ``geometry``, pass it to :meth:`describe` instead.
            geometry: What :meth:`describe` returned for the graph's positions and batch.
                Without it, each call computes it.
            batch_size: A bound on the cloud ids, which saves a wait for the device.
            sizes: The number of points of each cloud id, which implies ``batch_size``.

        Returns:
            Shape ``(N,)`` or ``(N, C)``, with the dtype of ``values``. It is computed in at least
            float32, also under autocast, and can leave the range of ``values``. Differentiable in
            the parameters, ``values`` and ``guide``. The positions count as constants.

        Raises:
            TypeError: If ``values`` or ``guide`` is not floating point.
            ValueError: If shapes disagree, ``index`` is not as described, the guide is not
                finite, or ``geometry`` describes other positions or clouds of other sizes.
        """
        index = checked_index(index, graph)
        pos = detached(pos_of(graph))
        if pos is None:
            raise ValueError("graph must have positions")
        checks.check_signal(values, "values", index.shape[0], graph.device)
        self._check_guide(guide, pos)
        batch, batch_size = match_sizes(pos, batch_of(graph), batch_size, sizes)
        if geometry is None:
            geometry = self.describe(pos, batch, normal=normal, batch_size=batch_size)
        elif normal is not None:
            raise ValueError("normal must go to describe when geometry is given")
        _check_geometry(geometry, pos)
        geometry = geometry.detach()
        index = _valid_index(index, list(csr_of(graph).csr), guide.detach(), pos, geometry)

        dtype = torch.promote_types(values.dtype, torch.float32)
        columns = as_columns(values, dtype)
        surface = split_geometry(geometry)[0].contiguous()
        guide = _transposed(guide, dtype)
        with torch.autocast(graph.device.type, enabled=False):
            near, kriging = self._find_samples(index, pos, batch, dtype, batch_size)
            weight, confidence = self._weigh_samples(index[near], kriging, surface, guide)
            prior = (weight * gather(_transposed(columns, dtype), near)).sum(1)
            result = prior.T.contiguous().index_put((index,), columns)
            if self.edges is not None:
                learned = _weigh_edges(self.edges, graph, surface, guide, dtype)
                # The prior acts as a sample at every point, and only the true samples are fixed.
                confidence = confidence.index_fill(0, index, torch.inf)
                every_point = arange_like(pos.shape[0], pos)
                result = reconstruct(result, every_point, learned, confidence=confidence)
        return shaped_like(result, values)

    def extra_repr(self) -> str:
        solve = self.edges is not None
        return f"{self.guide_channels}, hidden={self.hidden}, k={self.k}, solve={solve}"

    def _check_guide(self, guide: Tensor, pos: Tensor) -> None:
        checks.check_signal(guide, "guide", pos.shape[0], pos.device)
        channels = 1 if guide.ndim == 1 else guide.shape[1]
        if channels != self.guide_channels:
            raise ValueError(
                f"guide must have {self.guide_channels} channels, got shape {tuple(guide.shape)}"
            )

    def _find_samples(
        self,
        index: Tensor,
        pos: Tensor,
        batch: Tensor | None,
        dtype: torch.dtype,
        batch_size: int | None,
    ) -> tuple[Tensor, Tensor]:
        """Return the places in ``index`` and the kriging weights [k, N] of the nearest samples."""
        sample_batch = None if batch is None else batch[index]
        clouds = Clouds(pos[index], pos, sample_batch, batch, batch_size, has_sources=True)
        near, kriging = local_interpolation(clouds, self.k, [VARIOGRAMS["kriging"]], dtype)
        return near.T.contiguous(), kriging.T.contiguous()

    def _weigh_samples(
        self, samples: Tensor, kriging: Tensor, surface: Tensor, guide: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the weights of each point's ``samples`` [k, N], and its confidence."""
        start = Surface.unpack(surface[:, None])
        end = Surface.unpack(gather(surface, samples))
        pairs = compare(start, end, gather(guide, samples) - guide[:, None], kriging.dtype)
        # In a cloud of fewer than k samples, the nearest repeats. Its repeats must not count.
        is_nearest = arange_like(self.k, samples)[:, None] == 0
        present = is_nearest | (samples != samples[:1])
        return self.samples(pairs, kriging, present)


def _weigh_edges(
    network: EdgeNetwork, graph: Graph, surface: Tensor, guide: Tensor, dtype: torch.dtype
) -> Graph:
    """Return the graph with learned weights. ``with_weights`` would sort its edges each time."""
    csr, given = csr_of(graph)
    source, target = endpoints(csr)
    start = Surface.unpack(gather(surface, source))
    end = Surface.unpack(gather(surface, target))
    pairs = compare(start, end, gather(guide, target) - gather(guide, source), dtype)
    weight = network(pairs).where(given > 0, 0.0)
    if not is_transformed():  # The check has no rule for torch.func.
        weight = valid_weights(weight)
    return assembled(csr, weight, detached(pos_of(graph)), batch_of(graph))

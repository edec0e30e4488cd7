"""The public functions on samples: each checks its keywords, and hands the work on."""

import os
from pathlib import Path

from ..._core.notices import warn
from ...io.cloud import PointCloud
from ...io.conversion import from_table
from ..fields.coordinates import height_unit_of, measured
from ..fields.schema import choose_fields
from ..options import Names, Nodata, checked_cloud, checked_memory, checked_settings, checked_wishes
from ..tiles.executors import executor_for
from . import reader as samples_reader
from . import writer as samples_file
from .record import Samples
from .round_trip import rebuild_cloud, sample_cloud


def sample(
    cloud: PointCloud,
    ratio: float | None = None,
    *,
    count: int | None = None,
    method: str = "coverage",
    fit: bool = False,
    order: int | str | None = None,
    k: int | None = None,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> Samples:
    """Pick samples of a cloud, as ``torchsample sample`` does.

    Args:
        cloud: It needs colour or another attribute.
        ratio: The share of the points to keep. Without it or ``count``, 0.25.
        count: The number of points to keep.
        method: ``"coverage"``, ``"adaptive"``, ``"fps"``, ``"random"``, or one of the paper's:
            ``"rags"``, ``"rabs"``, ``"uniform"``, ``"gfpr"``, ``"avm"`` and ``"bs_gda"``.
        fit: Also store the values that rebuild the cloud best.
        order: 1, 2 or ``"auto"``: a blend of both and of kriging, fitted to each field. That is
            the default, apart from 1 for the paper's methods.
        k: The neighbours in the graph.
        attribute: The fields to carry, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest sample.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        nodata: The value that means no data, by field, beyond what the cloud declares.
        degrees: Whether x and y are longitude and latitude. By default, as the cloud declares.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        Samples for :func:`reconstruct` and :func:`write_samples`.

    Raises:
        ValueError: If an option is out of range, or names a field that the cloud lacks.

    Example:
        >>> cloud = PointCloud(torch.rand(100, 3), torch.rand(100, 3) * 255)
        >>> sample(cloud, 0.1)
        Samples(10 of 100 points, fields=['red', 'green', 'blue'])
    """
    checked = checked_cloud(cloud, "cloud")
    settings = checked_settings(method, ratio, count, fit, order, k)
    wishes = checked_wishes(attribute, nodata, categorical, continuous, time, direction, rotation)
    fields = choose_fields(checked.table, wishes)
    checked = measured(checked.table, height_unit_of(checked.table, degrees), checked.pos)
    with executor_for(scheduler) as executor:
        return sample_cloud(checked, fields, settings, checked_memory(memory), executor)


def reconstruct(
    samples: Samples,
    geometry: PointCloud,
    *,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    nodata: Nodata = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Rebuild the fields of every point, as ``torchsample reconstruct`` does.

    Args:
        samples: From :func:`sample` or :func:`read_samples`.
        geometry: A cloud with the positions that were sampled, in the same order.
        attribute: The fields to rebuild, all by default. The keywords from here to ``nodata`` are
            those of :func:`sample`, for fields that were added to a samples file.
        memory: As for :func:`sample`; the two need not agree.
        scheduler: As for :func:`sample`.

    Returns:
        ``geometry`` with the fields of the samples, each in its own type.

    Raises:
        ValueError: If the samples belong to another geometry.

    Example:
        >>> cloud = PointCloud(torch.rand(100, 3), torch.full((100, 3), 80.0))
        >>> reconstruct(sample(cloud), PointCloud(cloud.pos)).color.unique()
        tensor([80.])
    """
    _check_samples(samples)
    checked = checked_cloud(geometry, "geometry")
    budget = checked_memory(memory)
    wishes = checked_wishes(attribute, nodata, categorical, continuous, time, direction, rotation)
    with executor_for(scheduler) as executor:
        return from_table(rebuild_cloud(samples, checked, wishes, budget, executor))


def _check_samples(samples: object) -> None:
    if not isinstance(samples, Samples):
        raise TypeError(f"samples must be Samples, got {type(samples).__name__}")


def read_samples(path: str | os.PathLike[str]) -> Samples:
    """Read a samples file of this or any earlier release.

    A field that has changed since it was written gives a warning. One that was added is kept.

    Args:
        path: A file from :func:`write_samples` or ``torchsample sample``.

    Returns:
        Samples for :func:`reconstruct`.

    Raises:
        ValueError: If it is no samples file, is damaged, or needs a newer release.

    Example:
        >>> write_samples("samples.ply", sample(PointCloud(torch.rand(8, 3), 9 * torch.rand(8, 3))))
        >>> len(read_samples("samples.ply"))
        2
    """
    return samples_reader.read(Path(path))


def write_samples(path: str | os.PathLike[str], samples: Samples) -> None:
    """Write a samples file, whole or not at all.

    Args:
        path: It must end in ``.ply``.
        samples: From :func:`sample` or :func:`read_samples`.

    Raises:
        ValueError: If ``path`` has another suffix.

    Example:
        >>> write_samples("samples.ply", sample(PointCloud(torch.rand(8, 3), 9 * torch.rand(8, 3))))
        >>> io.read("samples.ply")
        PointCloud(2 points, fields=['color', 'index'])
    """
    _check_samples(samples)
    for text in samples_file.write(Path(path), samples, {}):
        warn(text)

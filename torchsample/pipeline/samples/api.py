"""The public calls of sampling and reconstruction."""

from ..._core import checks
from ..._core.torch_private import hide_from_compiler
from ...io.cloud import PointCloud
from ...io.conversion import from_table
from ...io.paths import check_is_free
from ..fields.coordinates import to_metric
from ..names import METHODS, WEIGHTS
from ..options import (
    File,
    Names,
    Nodata,
    checked_amount,
    checked_cloud,
    checked_field_options,
    checked_memory,
    checked_path,
)
from ..tiles.executors import executor_for
from . import reader, writer
from .jobs import apply_field_options, rebuild_cloud, sample_cloud
from .record import Samples
from .select import MAX_NEIGHBORS, Settings


@hide_from_compiler
def sample(
    cloud: PointCloud,
    ratio: float | None = None,
    *,
    count: int | None = None,
    method: str = "coverage",
    fit: bool = False,
    order: int | str | None = None,
    k: int | None = None,
    weights: str | None = None,
    attribute: Names = None,
    categorical: Names = None,
    continuous: Names = None,
    time: Names = None,
    direction: Names = None,
    rotation: Names = None,
    angle: Names = None,
    nodata: Nodata = None,
    degrees: bool | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> Samples:
    """Pick samples of a cloud, as ``torchsample sample`` does.

    Args:
        cloud: The cloud to sample. It needs colour or another attribute. With a field ``batch`` it
            is a stack, whose clouds are sampled and rebuilt apart.
        ratio: The share of the points to keep. Without it or ``count``, 0.25.
        count: The number of points to keep, of each cloud of a stack.
        method: ``"coverage"``, ``"adaptive"``, ``"fps"``, ``"random"``, or one of the paper's:
            ``"rags"``, ``"rabs"``, ``"uniform"``, ``"gfpr"``, ``"avm"`` and ``"bs_gda"``.
        fit: Also store the values that rebuild the cloud best.
        order: 1, 2 or ``"auto"``: a blend of both and of kriging, fitted to each field. That is
            the default, apart from 1 on the paper's graph.
        k: The number of neighbours in the graph.
        weights: Pick and rebuild on this graph, ``"adaptive"`` or ``"paper"``. The latter gives
            the authors' sets for ``"rags"`` and ``"rabs"``, which otherwise pick on their own.
        attribute: The fields to carry, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        angle: Fields that wrap around, such as a bearing.
        nodata: The value that means no data, by field, beyond what is declared.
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
    pos, table, *_ = checked_cloud(cloud, "cloud")
    settings = _checked_settings(method, ratio, count, fit, order, k, weights)
    options = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, angle, nodata
    )
    memory = checked_memory(memory)
    metric_cloud = to_metric(table, degrees, pos)
    with executor_for(scheduler) as executor:
        return sample_cloud(metric_cloud, options, settings, memory, executor)


@hide_from_compiler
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
    angle: Names = None,
    nodata: Nodata = None,
    allow_mixing: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
) -> PointCloud:
    """Rebuild the fields of every point, as ``torchsample reconstruct`` does.

    The samples know the kind and the nodata of their fields. The options on these are for fields
    that were added to a samples file.

    Args:
        samples: The result of :func:`sample` or :func:`read_samples`.
        geometry: A cloud with the positions that were sampled, in the same order.
        attribute: The fields to rebuild, all by default. Colour is ``"color"``.
        categorical: Fields never to average.
        continuous: Fields to interpolate.
        time: Fields to copy from the nearest point that has a value.
        direction: Fields that are directions, three components to each.
        rotation: Fields that are quaternions, four components to each.
        angle: Fields that wrap around, such as a bearing.
        nodata: The value that means no data, by field, beyond what is declared.
        allow_mixing: Go on if ``geometry`` declares another coordinate system.
        memory: Work in tiles that need this many bytes, or as much as ``"2G"``. It need not be the
            limit that :func:`sample` had.
        scheduler: The address of a Dask scheduler to run the tiles on.

    Returns:
        A copy of ``geometry`` with the fields of the samples, each in its own type.

    Raises:
        ValueError: If the samples belong to another geometry.

    Example:
        >>> cloud = PointCloud(torch.rand(100, 3), torch.full((100, 3), 80.0))
        >>> reconstruct(sample(cloud), PointCloud(cloud.pos)).color.unique()
        tensor([80.])
    """
    _check_samples(samples)
    cloud = checked_cloud(geometry, "geometry")
    memory = checked_memory(memory)
    options = checked_field_options(
        attribute, categorical, continuous, time, direction, rotation, angle, nodata
    )
    samples = apply_field_options(samples, options)
    with executor_for(scheduler) as executor:
        return from_table(rebuild_cloud(samples, cloud, allow_mixing, memory, executor))


@hide_from_compiler
def read_samples(path: File) -> Samples:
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
    return reader.read(checked_path(path, "path"))


@hide_from_compiler
def write_samples(path: File, samples: Samples, *, force: bool = False) -> None:
    """Write a samples file, whole or not at all.

    Args:
        path: The file to write. It must end in ``.ply``.
        samples: The result of :func:`sample` or :func:`read_samples`.
        force: Replace ``path`` if it exists.

    Raises:
        ValueError: If ``path`` has another suffix, or exists.

    Example:
        >>> write_samples("kept.ply", sample(PointCloud(torch.rand(8, 3), 99 * torch.rand(8, 3))))
        >>> io.read("kept.ply")
        PointCloud(2 points, fields=['color', 'index'])
    """
    _check_samples(samples)
    path = checked_path(path, "path")
    check_is_free(path, force)
    writer.write(path, samples, settings={})


def _check_samples(samples: object) -> None:
    if not isinstance(samples, Samples):
        raise TypeError(f"samples must be Samples, got {type(samples).__name__}")


def _checked_settings(
    method: str,
    ratio: float | None,
    count: int | None,
    fit: bool,
    order: int | str | None,
    k: int | None,
    weights: str | None,
) -> Settings:
    checks.check_choice(method, "method", METHODS)
    checks.check_choice(weights, "weights", (None, *WEIGHTS))
    checks.check_choice(order, "order", (None, "auto", 1, 2, "1", "2"))
    if order is not None and order != "auto":
        order = str(int(order))
    k = checks.checked_optional_count(k, "k")
    if k is not None and k > MAX_NEIGHBORS:
        raise ValueError(f"k must be at most {MAX_NEIGHBORS}, got {k}")
    return Settings(str(method), checked_amount(ratio, count), bool(fit), order, k, weights)

"""Make the stand-ins importable under the names of the extensions.

``paths/NAME`` is the folder that goes on ``sys.path`` for one extension. Its module calls
:func:`stand_in`, which puts our module of the same name in its place.
"""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from .._core import checks
from ._inheritance import repeat_in_children
from ._samplers import SAMPLERS, WITH_FPS, chosen

NAMES = (
    "chamfer",
    "chamfer_3D",
    "knn_cuda",
    "pointnet2",
    "pointnet2_batch_cuda",
    "pointnet2_cuda",
    "pointnet2_ops",
    "pointops",
    "pointops_cuda",
    "pytorch3d",
    "simple_knn",
    "torch_cluster",
)
_PATHS = Path(__file__).resolve().with_name("paths")
_COMPILED = {"pointnet2": "pointnet2._ext"}  # The rest of such a package is each model's own.
# Submodules of an extension that have no file here. Their names are all in the module itself.
_MERGED = {
    "pointops": ("aggregation", "subtraction"),
    "torch_cluster": ("fps", "grid", "knn", "nearest", "radius"),
}


def _drop_ours(folders: Iterable[str]) -> list[str]:
    return [folder for folder in folders if _PATHS not in Path(folder).resolve().parents]


def _find_others(name: str) -> Iterator[ModuleSpec]:
    """Yield what each finder has for ``name``, apart from ours. That may be a bare folder."""
    for finder in sys.meta_path:
        if hasattr(finder, "find_spec"):  # Old copies of six install a finder without it.
            spec = finder.find_spec(name, _drop_ours(sys.path) if finder is PathFinder else None)
            if spec is not None:
                yield spec


def _find_installed(name: str) -> ModuleSpec | None:
    """Find a real installation of ``name``, also an editable one or one behind ours on the path.

    A bare folder of that name, such as the extension's unbuilt source, is none. Nor is a package
    ``pointnet2`` without its compiled module.
    """
    package, _, module = _COMPILED.get(name, name).partition(".")
    for spec in _find_others(package):
        if module:
            found = PathFinder.find_spec(module, _drop_ours(spec.submodule_search_locations or ()))
            if found is not None and found.origin is not None:
                return spec_from_file_location(f"{package}.{module}", found.origin)
        elif spec.origin is not None:
            return spec
    return None


def stand_in(name: str) -> None:
    """Replace the module ``name``, while it is imported, by a real installation or else by ours."""
    spec = _find_installed(name)
    if spec is not None and spec.loader is not None:
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
        return
    ours = import_module(f".{name}", __package__)
    for full_name, module in list(sys.modules.items()):
        if f"{full_name}.".startswith(f"{ours.__name__}."):
            sys.modules[full_name.removeprefix(f"{__package__}.")] = module
    for submodule in _MERGED.get(name, ()):
        sys.modules[f"{name}.{submodule}"] = ours


def _join_package(name: str) -> None:
    """Give a model's own package its compiled module, if an ``__init__.py`` hides our folder."""
    if any(spec.origin is not None for spec in _find_others(name)):
        stand_in(_COMPILED[name])
        repeat_in_children(f"package {name}", partial(stand_in, _COMPILED[name]))


def _choose_sampler(name: str, sampler: str) -> None:
    chosen[name] = sampler


def enable(*names: str, sampler: str = "fps") -> None:
    """Make CUDA extensions of point cloud networks importable, with this package behind them.

    Call it before the model is imported. It can be called any number of times, and holds in
    spawned loader workers too. An extension that is really installed is left alone. Each stand-in
    is also a module of ``torchsample.compat``, with the extension's calls, layouts and padding.

    Args:
        *names: Any of ``"pointnet2_ops"``, ``"pointnet2"``, ``"pointnet2_batch_cuda"``,
            ``"pointnet2_cuda"``, ``"knn_cuda"``, ``"chamfer"``, ``"chamfer_3D"``, ``"pointops"``,
            ``"pointops_cuda"``, ``"simple_knn"``, ``"pytorch3d"`` and ``"torch_cluster"``. No other
            becomes importable.
        sampler: What answers the FPS calls of the named extensions from now on, or of all if none
            is named: ``"fps"``, ``"coverage"`` or ``"rabs"``. The indices of the last two ascend,
            so a prefix of them is no coarser sample.

    Raises:
        ValueError: If a name or the sampler is unknown, or an installed extension would override
            the sampler. Nothing is enabled then.

    Example:
        >>> enable("knn_cuda")
        >>> from knn_cuda import KNN
        >>> KNN(k=1)(torch.tensor([[[0.0, 1.0, 3.0]]]), torch.tensor([[[2.5]]]))
        (tensor([[[0.5000]]]), tensor([[[2]]]))
    """
    for name in names:
        checks.check_choice(name, "each name", NAMES)
    checks.check_choice(sampler, "sampler", SAMPLERS)
    installed = [name for name in names if _find_installed(name) is not None]
    for name in installed:
        if sampler != "fps" and name in WITH_FPS:
            raise ValueError(f"sampler={sampler!r} cannot replace the FPS of the installed {name}")
    for name in names:
        folder = str(_PATHS / name)
        if name not in installed and folder not in sys.path:
            sys.path.append(folder)  # A spawned process is given the path of its parent.
        if name not in installed and name in _COMPILED:
            _join_package(name)
    for name in WITH_FPS:
        if name in names or not names:
            _choose_sampler(name, sampler)
            repeat_in_children(name, partial(_choose_sampler, name, sampler))

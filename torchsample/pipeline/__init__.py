"""What the commands do, on :class:`PointCloud` objects.

The names load on first use, so that ``names`` can be imported without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Samples", "read_samples", "reconstruct", "sample", "write_samples"]

if TYPE_CHECKING:
    from .api import read_samples, reconstruct, sample, write_samples
    from .samples_file import Samples
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(".api", __name__), name)


def __dir__() -> list[str]:
    return __all__

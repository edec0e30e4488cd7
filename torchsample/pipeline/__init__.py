"""What the commands do, on :class:`PointCloud` objects.

The names load on first use, so that ``names`` can be imported without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "Samples",
    "fill",
    "read_samples",
    "reconstruct",
    "sample",
    "thin",
    "thin_file",
    "transfer",
    "transfer_file",
    "write_samples",
]

if TYPE_CHECKING:
    from .api import read_samples, reconstruct, sample, write_samples
    from .jobs import fill, thin, thin_file, transfer, transfer_file
    from .samples import Samples
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        api, jobs = (import_module(module, __name__) for module in (".api", ".jobs"))
        return getattr(api if hasattr(api, name) else jobs, name)


def __dir__() -> list[str]:
    return __all__

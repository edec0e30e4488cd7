"""Pick the points of a cloud worth keeping, and rebuild the attributes of the others.

The names of ``_api`` load once torch has, so that the command line can answer without it.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._startup import call_after_torch

__version__ = "0.3.0"

_ON_DEMAND = ("codec", "io", "pipeline", "transforms")


def _load() -> None:
    """Bind the names and register the operations, which the compiler cannot do midway."""
    api = vars(import_module("._api", __name__))
    public = {name: value for name, value in api.items() if not name.startswith("_")}
    globals().update(public, __all__=sorted([*public, *_ON_DEMAND]))


if TYPE_CHECKING:
    from . import codec, io, pipeline, transforms  # noqa: F401
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and find_spec(f".{name}", __name__):
            return import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]


def __dir__() -> list[str]:
    return [*sys.modules[__name__].__all__, "__version__"]


call_after_torch(_load)

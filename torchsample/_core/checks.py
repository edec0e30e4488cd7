"""Checks of arguments. Those named ``*_values`` read data, so they run inside operations."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .constants import MAX_COORDINATE, MAX_POINTS
from .sync import is_asynchronous
from .torch_private import assert_on_device, assert_size
from .views import view_as_array

WRONG_SIZES = "sizes must be the number of points of each cloud id"

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
_LARGEST_INTEGER = 2**53
_LEAST_COORDINATE = 1e-140  # If none is larger, squared distances underflow.


def check_tensor(value: object, name: str) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def check_device(value: Tensor, name: str, device: torch.device) -> None:
    if value.device != device:
        raise ValueError(f"{name} must be on {device}, got {value.device}")


def check_integers(value: Tensor, name: str) -> None:
    check_tensor(value, name)
    if value.dtype not in _INTEGERS:
        raise TypeError(f"{name} must hold integers, got {value.dtype}")


def check_positions(pos: Tensor, name: str = "pos") -> None:
    check_tensor(pos, name)
    if pos.is_complex() or pos.dtype == torch.bool:
        raise TypeError(f"{name} must hold real numbers, got {pos.dtype}")
    if pos.ndim != 2 or pos.shape[1] == 0:
        raise ValueError(f"{name} must have shape (N, D) with D >= 1, got {tuple(pos.shape)}")


def check_rows(value: Tensor, name: str, rows: int, device: torch.device) -> None:
    # Under torch.compile a row count may be unknown until the graph runs.
    if torch.compiler.is_compiling():
        assert_size(value.shape[0] == rows)
    elif value.shape[0] != rows:
        raise ValueError(f"{name} must have {rows} rows, got shape {tuple(value.shape)}")
    check_device(value, name, device)


def checked_batch(
    batch: Tensor | None, rows: int, device: torch.device, name: str = "batch"
) -> Tensor | None:
    """Check that ``batch`` has one integer for each row, and return it as int64."""
    if batch is None:
        return None
    check_integers(batch, name)
    if batch.ndim != 1:
        raise ValueError(f"{name} must have shape (N,), got {tuple(batch.shape)}")
    check_rows(batch, name, rows, device)
    return batch.long()


def check_signal(x: Tensor, name: str, rows: int, device: torch.device) -> None:
    check_tensor(x, name)
    if not x.is_floating_point():
        raise TypeError(f"{name} must be floating point, got {x.dtype}")
    if x.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, got {tuple(x.shape)}")
    check_rows(x, name, rows, device)


def check_count(value: object, name: str, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (Integral, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")


def checked_optional_count(value: int | None, name: str, minimum: int = 1) -> int | None:
    if value is None:
        return None
    check_count(value, name, minimum)
    return value if isinstance(value, torch.SymInt) else int(value)


def check_number(value: float, name: str, *, zero: bool = False) -> None:
    """Check for a finite number above zero. With ``zero``, zero passes too."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    large_enough = value >= 0 if zero else value > 0
    if not (large_enough and value < math.inf):
        rule = "non-negative" if zero else "positive"
        raise ValueError(f"{name} must be finite and {rule}, got {value}")


def checked_optional_number(value: float | None, name: str) -> float | None:
    if value is None:
        return None
    check_number(value, name)
    return float(value)


def check_choice(value: object, name: str, choices: tuple[object, ...]) -> None:
    if isinstance(value, bool) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")


def require(holds: Any, message: str, *, wait: bool = True) -> None:
    """Raise ValueError unless ``holds``.

    Reading a tensor waits for its device. So if ``wait`` is false, or within ``asynchronous()``,
    the device checks it instead.
    """
    if not isinstance(holds, Tensor) or (wait and not is_asynchronous()):
        if not holds:
            raise ValueError(message)
        return
    try:
        assert_on_device(holds, message)
    except RuntimeError:
        if holds.device.type != "cpu":
            raise
        raise ValueError(message) from None


def host_view(tensor: Tensor) -> Any:
    """Return a NumPy view of a CPU tensor whose values are to be checked, or any other as it is.

    Checks use NumPy because torch's threads go on spinning after a large operation, which slows
    down the threads of the kernel that follows.
    """
    viewable = tensor.is_cpu and tensor.dtype != torch.bfloat16 and not is_asynchronous()
    return view_as_array(tensor) if viewable else tensor


def extremes(tensor: Tensor) -> tuple[float, float]:
    """Return the least and the greatest value in one synchronisation. A NaN gives NaN."""
    view = host_view(tensor)
    if not isinstance(view, Tensor):
        return view.min().item(), view.max().item()
    low, high = torch.stack(torch.aminmax(tensor)).tolist()
    return low, high


def _check_integer_positions(pos: Tensor, name: str) -> None:
    """Check that float64, in which distances are taken, holds these integers exactly."""
    if pos.dtype in (torch.int64, torch.uint64):
        view = host_view(pos.view(torch.int64))
        least = -_LARGEST_INTEGER if pos.is_signed() else 0
        exact = (view.min() >= least) & (view.max() <= _LARGEST_INTEGER)
        require(exact, f"{name} must hold integers within 2**53 of zero; subtract an offset")


def _check_position_values(pos: Tensor, name: str) -> None:
    if len(pos) > MAX_POINTS:
        raise ValueError(f"{name} must have at most {MAX_POINTS} rows, got {len(pos)}")
    if len(pos) == 0:
        return
    if not pos.is_floating_point():
        _check_integer_positions(pos, name)
        return
    if is_asynchronous():
        limit = min(MAX_COORDINATE, torch.finfo(pos.dtype).max)
        require(torch.linalg.vector_norm(pos, torch.inf) <= limit, f"{name} must be finite")
        return
    low, high = extremes(pos)
    if not -MAX_COORDINATE <= low <= high <= MAX_COORDINATE:
        raise ValueError(
            f"{name} must be finite (within {MAX_COORDINATE:g} of zero), "
            f"got values from {low} to {high}"
        )
    size = max(-low, high)
    if 0 < size < _LEAST_COORDINATE:
        raise ValueError(f"{name} is too small for its distances, at {size:g}; change its unit")


def _check_batch_values(batch: Tensor, batch_size: int | None, name: str) -> None:
    if is_asynchronous():
        highest_id = None if batch_size is None else batch_size - 1
        inside = batch.clamp(0, highest_id) == batch
        require(inside.all(), f"{name} must be non-negative and below batch_size")
        return
    if len(batch) == 0:
        return
    low, high = extremes(batch)
    if low < 0:
        raise ValueError(f"{name} must be non-negative, got {low}")
    if batch_size is not None and high >= batch_size:
        raise ValueError(
            f"{name} must be below batch_size={batch_size}, which is also the length of sizes, "
            f"got {high}"
        )


def check_cloud_values(
    pos: Tensor | None,
    batch: Tensor | None,
    batch_size: int | None = None,
    names: tuple[str, str] = ("pos", "batch"),
) -> None:
    """Check that the positions are finite and the cloud ids in range. Errors use ``names``."""
    if pos is not None:
        _check_position_values(pos, names[0])
    if batch is not None:
        _check_batch_values(batch, batch_size, names[1])


def check_ratio(ratio: float, count_name: str | None = None) -> None:
    """Check for a number in (0, 1]. ``count_name`` is the argument that takes a count instead."""
    if isinstance(ratio, bool) or not isinstance(ratio, Real):
        raise TypeError(f"ratio must be a number, got {ratio!r}")
    if not 0 < ratio <= 1:
        advice = f"; for a number of points, use {count_name}" if count_name and ratio > 1 else ""
        raise ValueError(f"ratio must be in (0, 1], got {ratio}{advice}")


def checked_ratio(ratio: float, count_name: str | None = None) -> float:
    """Check a ratio, and return it as the Python number that was meant.

    ``np.float32(0.7)`` lies below 0.7, and should still keep 700 of 1,000 points. So a narrow
    number becomes a simple fraction that rounds to it, or else its shortest decimal form.
    """
    check_ratio(ratio, count_name)
    if not isinstance(ratio, (np.float16, np.float32)):
        return float(ratio)
    fraction = float(Fraction(float(ratio)).limit_denominator(100))
    return fraction if type(ratio)(fraction) == ratio else float(str(ratio))


def checked_sizes(
    sizes: Sequence[int] | Tensor | None, batch_size: int | None
) -> tuple[list[int] | None, int | None]:
    """Return each cloud's size as a list, and the ``batch_size`` that follows from it."""
    batch_size = checked_optional_count(batch_size, "batch_size")
    if sizes is None:
        return None, batch_size
    given = sizes.tolist() if hasattr(sizes, "tolist") else sizes
    if not isinstance(given, Iterable):
        raise TypeError(f"sizes must list the number of points of each cloud, got {sizes!r}")
    listed: list[Any] = list(given)
    for size in listed:
        check_count(size, "sizes", 0)
    if batch_size is not None and batch_size != max(len(listed), 1):
        raise ValueError(f"sizes must have batch_size={batch_size} entries, got {len(listed)}")
    listed = [size if isinstance(size, torch.SymInt) else int(size) for size in listed]
    return listed, max(len(listed), 1)

"""Run one launch of a decoded kernel on host memory, and raise what went wrong in it."""

import ctypes
import struct
from array import array

from .build import load_scheduler
from .errors import KernelFault

FAULTS = [
    *(None, "stray load", "stray store", "misaligned address"),
    *("race of a read and a write", "race of two writes", "deadlock", "trap"),
]
REAL_FORMATS = {"fp16": "e", "fp32": "f", "fp64": "d"}
MAX_CELL_BYTES = 4
SIZES = "uniform_count region_count register_count warps shared_bytes grid_x grid_y grid_z"
OUTCOME = "instructions fault in_shared between_programs place other_place"


class Launch(ctypes.Structure):
    """The same as Launch in launch.h."""

    _fields_ = [
        *((name, ctypes.c_char_p) for name in ("code", "uniforms", "regions")),
        *((name, ctypes.c_int64) for name in f"{SIZES} reversed seeks_races {OUTCOME}".split()),
    ]


def find_regions(tensors):
    """The Regions of launch.h that these tensors span."""
    spans = []
    for tensor in tensors:
        if tensor.numel():
            steps = zip(tensor.shape, tensor.stride(), strict=True)
            items = 1 + sum((size - 1) * stride for size, stride in steps)
            shift = min(tensor.itemsize, MAX_CELL_BYTES).bit_length() - 1
            spans.append((tensor.data_ptr(), tensor.data_ptr() + items * tensor.itemsize, shift))
    regions = []
    for start, stop, shift in sorted(spans):
        if regions and start < regions[-1][1]:
            start, other_stop, other_shift, _ = regions.pop()
            stop = max(stop, other_stop)
            shift = min(shift, other_shift)
        regions.append((start, stop, shift, 0))
    return regions


def encode(kind, value):
    """The bits of an argument of a Triton type."""
    if kind[0] == "*":
        return value.data_ptr()
    if kind in REAL_FORMATS:
        return int.from_bytes(struct.pack(REAL_FORMATS[kind], value), "little")
    return value % 2**64


def describe_fault(launch, code):
    fault = FAULTS[launch.fault]
    text = f"{fault} at {code.describe_place(launch.place)}"
    if fault.startswith("race"):
        rivals = "programs" if launch.between_programs else "warps"
        text += f" and {code.describe_place(launch.other_place)}, between {rivals}"
    return text + ", in shared memory" * launch.in_shared


def emulate(code, metadata, grid, arguments, reverse, seek_races):
    """Run a grid on pairs of a Triton type and a value; return how many instructions warps ran."""
    if grid[0] >= 2**31 or max(grid[1:]) >= 2**16:
        raise KernelFault(f"{metadata.name}: the grid {grid} is too large for CUDA")
    values = [encode(kind, value) for kind, value in arguments]
    values += [0] * (len(code.parameters) - len(values))  # Triton adds pointers to scratch memory.
    uniforms = [*grid, 32 * metadata.num_warps, *values, *code.constants.values()]
    regions = find_regions(value for kind, value in arguments if kind[0] == "*")
    launch = Launch(
        code.table,
        array("Q", uniforms).tobytes(),
        array("Q", [field for region in regions for field in region]).tobytes(),
        *(len(uniforms), len(regions), len(code.registers), metadata.num_warps, metadata.shared),
        *grid,
        reverse,
        seek_races,
    )
    load_scheduler().run_launch(ctypes.byref(launch))
    if launch.fault:
        raise KernelFault(f"{metadata.name}: {describe_fault(launch, code)}")
    return launch.instructions

"""A Triton driver without a GPU: the real JIT compiles each kernel, and the emulator runs it."""

from functools import cached_property
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from .emulator import emulate
from .errors import KernelFault
from .ptx import Code

TARGET = GPUTarget("cuda", 90, 32)
MAX_SHARED_BYTES = 48 * 1024  # Every GPU that the package serves has this much.
ORDERS = ("forward", "reversed")


class Variant:
    """A kernel, compiled for one set of types, constants and alignments."""

    def __init__(self, function, kernel):
        self.function = function
        self.kernel = kernel
        self.name = f"{function.fn.__module__.rpartition('.')[2]}.{function.fn.__name__}"

    def __repr__(self):
        names = self.function.arg_names
        constants = {names[path[0]]: value for path, value in self.kernel.src.constants.items()}
        return f"{self.name}({constants}, warps={self.kernel.metadata.num_warps})"

    @cached_property
    def code(self):
        return Code(self.kernel.asm["ptx"])


class Launched(NamedTuple):
    name: str  # Such as "gather._gather".
    grid: tuple[int, int, int]
    warps: int
    instructions: int  # Summed over all warps.
    variant: Variant


def flatten(kinds, values):
    """The pairs of a type and a value that a kernel gets at run time."""
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, tuple):
            yield from flatten(kind, value)
        elif kind != "constexpr":
            yield kind, value


class Driver:
    """Has the methods that Triton calls on a driver and on its ``utils``.

    ``settings`` has the ``order`` of the warps, and says whether the emulator ``seeks_races``.
    """

    def __init__(self, settings):
        self.settings = settings
        self.utils = self
        self.variants = {}
        self.compiled = []
        self.launches = []

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return TARGET

    def get_device_properties(self, device):
        return {"max_shared_mem": MAX_SHARED_BYTES}

    def load_binary(self, name, binary, shared, device):
        """A module, a function, the counts of registers and of spills, and the most threads."""
        return name, name, 0, 0, 1024

    def launcher_cls(self, source, metadata):
        def launch(x, y, z, stream, function, packed, described, on_entry, on_exit, *values):
            arguments = list(flatten(source.signature.values(), values))
            self.launch(self.variants[metadata.hash], (x, y, z), arguments)

        return launch

    def launch(self, variant, grid, arguments):
        if any(kind[0] == "*" and value.is_cpu for kind, value in arguments):
            raise KernelFault(f"{variant.name}: host pointer among the arguments")
        metadata = variant.kernel.metadata
        reverse = ORDERS.index(self.settings.order)
        count = emulate(variant.code, metadata, grid, arguments, reverse, self.settings.seeks_races)
        self.launches.append(Launched(variant.name, grid, metadata.num_warps, count, variant))


def install(settings):
    """Make a new driver Triton's, for the rest of the process, and return it."""
    driver = Driver(settings)
    compile_kernel = JITFunction._do_compile

    def compile_and_note(function, *args, **options):
        kernel = compile_kernel(function, *args, **options)
        variant = Variant(function, kernel)
        driver.variants[kernel.metadata.hash] = variant
        driver.compiled.append(variant)
        return kernel

    JITFunction._do_compile = compile_and_note
    triton.runtime.driver.set_active(driver)
    return driver

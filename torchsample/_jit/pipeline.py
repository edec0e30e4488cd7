"""numba's compiler, without the work that kernels do not need.

numba optimises each helper as a module of its own, and makes machine code for it, although only the
copy inside a kernel ever runs. It also makes so many objects that Python's garbage collector keeps
going through all of torch's. Leaving both out saves a third of the time of a first call.
"""

import gc
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


@cache
def announce_compiling() -> None:
    """Say on standard error why the call is slow, once in a process."""
    print(
        "torchsample: compiling kernels for this machine; they are cached for later runs, "
        "and `torchsample warmup` compiles them all",
        file=sys.stderr,
        flush=True,
    )


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """Leave everything to the passes over the whole module, which repeat these."""
        ll_module.data_layout = self._codegen._data_layout


class _HelperLibrary(_KernelLibrary):
    """LLVM code that is only ever linked into a kernel, and is optimised there."""

    def _optimize_final_module(self) -> None:
        """Do nothing."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """Stand in for the code generator, which numba asks to fill a global of machine code."""
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing."""


class KernelCompiler(Compiler):
    library_class = _KernelLibrary

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        announce_compiling()
        library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class HelperCompiler(KernelCompiler):
    library_class = _HelperLibrary

"""Compile C with gcc, and keep the libraries in the user's cache under the hash of their source."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "torchsample-emulator"
GCC = [
    *("gcc", "-O2", "-march=native", "-shared", "-fPIC", "-pipe", f"-I{HERE}"),
    *("-ffp-contract=off", "-frounding-math", "-fno-math-errno", "-fno-trapping-math"),
    *("-fwrapv", "-fno-strict-aliasing", "-fno-semantic-interposition"),
]


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@cache
def find_folder():
    """The cache's folder for this compiler, processor and header."""
    target = subprocess.check_output(["gcc", "-march=native", "-Q", "--help=target"], text=True)
    flags = [flag for flag in GCC if not flag.startswith("-I")]
    folder = CACHE / digest(f"{target}{flags}{(HERE / 'machine.h').read_text()}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def compile_as(source, names):
    """Build one library, and link it into the cache under each name. Processes may share it."""
    with tempfile.TemporaryDirectory(dir=find_folder()) as scratch:
        library = Path(scratch) / "library.so"
        subprocess.run([*GCC, "-xc", "-", "-o", library, "-lm"], input=source.encode(), check=True)
        for name in names:
            with suppress(FileExistsError):
                os.link(library, find_folder() / name)


@cache
def load_scheduler():
    sources = "".join((HERE / name).read_text() for name in ("memory.c", "scheduler.c"))
    name = "scheduler_" + digest(sources + (HERE / "launch.h").read_text())
    if not (find_folder() / name).exists():
        compile_as(sources, [name])
    return ctypes.PyDLL(str(find_folder() / name))  # It has global state, so it keeps the GIL.


@cache
def load_handler(name):
    function = ctypes.CDLL(str(find_folder() / name))[name]
    return ctypes.cast(function, ctypes.c_void_p).value


def load_handlers(bodies):
    """The address of a C function for each body. Only those that no kernel has had are compiled."""
    names = {body: f"handler_{digest(body)}" for body in bodies}
    missing = {name: body for body, name in names.items() if not (find_folder() / name).exists()}
    if missing:
        parameters = "Register *file, const Instruction *self, u32 lanes, u8 *shared"
        functions = [f"void {name}({parameters}) {{ {body} }}" for name, body in missing.items()]
        compile_as("\n".join(['#include "machine.h"', *functions]), missing)
    return {body: load_handler(name) for body, name in names.items()}

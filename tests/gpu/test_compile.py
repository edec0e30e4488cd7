"""Every kernel compiles for other GPUs too, and the usual variants fit their registers.

These tests run last, and take the variants that all others have compiled. So a new kernel needs no
entry here, only a test that launches it.
"""

import os
import pkgutil
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import pytest
import triton
from gpu_work import make_surfaces
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction

import torchsample as ts
from torchsample._kernels import triton as package

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHARED_BYTES = 64 * 1024  # What sm_75 and gfx942 have.


def run_usual_calls(device):
    for sizes in ([300, 200], [9000]):
        pos, x, batch, _ = make_surfaces(sizes, 16).to(device)
        ts.fps(pos, batch)
        index = ts.coverage_sample(pos, batch)
        values = x[index].requires_grad_()
        graph = ts.build_graph(pos, batch)
        out = ts.upsample(values, pos[index], pos, batch[index], batch)
        for order in (1, 2):
            out = out + ts.reconstruct(values, index, graph, order=order, tol=0.1)
        out.sum().backward()
    pos, x, batch, _ = make_surfaces([300, 200], 16).to(device)
    graph = ts.build_graph(pos, batch)
    for ratio in (0.25, 0.05):
        ts.coverage_sample(pos, batch, ratio, graph=graph)
    ts.rabs(pos, batch, 0.2, graph=graph)


def is_ours(function):
    return isinstance(function, JITFunction) and function.fn.__module__.startswith(package.__name__)


def find_functions():
    """Every Triton function of the package."""
    modules = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    values = (value for module in modules for value in vars(import_module(module.name)).values())
    return {value.fn for value in values if is_ours(value)}


@cache
def find_lines(variant):
    """The files and lines of source that its constants leave in a variant."""
    found = re.findall(r'loc\("([^"]+)":(\d+)', variant.kernel.asm["source"])
    return {(Path(file).parts[-2:], int(line)) for file, line in found}


def is_within(function, lines):
    code = function.__code__
    file = Path(code.co_filename).parts[-2:]
    return any((file, line) in lines for _, _, line in code.co_lines())


def choose_representatives(variants):
    """A few variants, which have every line of the others, and each kernel's types of argument."""
    traits = {}
    for variant in variants:
        types = {(variant.name, str(kind)) for kind in variant.kernel.src.signature.values()}
        traits[variant] = find_lines(variant) | types
    missing = set().union(*traits.values())
    while missing:
        best = max(traits, key=lambda variant: len(traits[variant] & missing))
        missing -= traits[best]
        yield best


@pytest.fixture
def variants(gpu):
    """Each variant of the package's kernels that this process has compiled."""
    found = [variant for variant in gpu.driver.variants.values() if is_ours(variant.function)]
    if not found:
        pytest.skip("needs an earlier test that launches a kernel")
    return found


def compile_for(target, variant, source=None):
    metadata = variant.kernel.metadata
    names = ["num_warps", "enable_fp_fusion"] + ["maxnreg"] * target.startswith("sm")
    if target == "sm_90" and source is None:
        return variant.kernel
    options = {name: getattr(metadata, name) for name in names}
    return triton.compile(source or variant.kernel.src, TARGETS[target], options)


def compile_all(target, variants):
    """Triton's compiler releases the GIL, so threads use every core."""
    variants = list(variants)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return zip(variants, pool.map(partial(compile_for, target), variants), strict=True)


def count_spilled_bytes(kernel, folder):
    (folder / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", folder / "kernel.cubin"]
    return int(re.search(r"STACK:(\d+)", subprocess.check_output(command, text=True))[1])


@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
def test_the_usual_variants_hardly_spill(gpu, target, tmp_path):
    gpu.seeks_races = False
    run_usual_calls(gpu.device)
    usual = {launch.variant for launch in gpu.launches}
    spills = {one: count_spilled_bytes(code, tmp_path) for one, code in compile_all(target, usual)}
    # The assembler may spill a few words so that one more program fits on a multiprocessor.
    assert usual and {variant: size for variant, size in spills.items() if size > 16} == {}


def test_the_tests_reach_every_triton_function(request, variants):
    files = {item.path for item in request.session.items}
    if not files > set(Path(__file__).parent.glob("test_*.py")):
        pytest.skip("needs all tests of `make test-triton`")
    lines = set().union(*map(find_lines, variants))
    functions = find_functions()
    missed = [f"{one.__module__}.{one.__name__}" for one in functions if not is_within(one, lines)]
    assert functions and missed == []


@pytest.mark.parametrize("target", TARGETS)
def test_every_line_compiles(variants, target):
    for variant, kernel in compile_all(target, choose_representatives(variants)):
        assert kernel.metadata.shared <= SHARED_BYTES, variant


def test_they_compile_when_their_integers_are_one(variants):
    """Triton then makes a constant of the argument, which lacks the methods of a tensor."""
    for function, variant in {variant.function: variant for variant in variants}.items():
        source = variant.kernel.src
        ones = [
            parameter
            for parameter in function.params
            if source.signature[parameter.name] == "i32" and not parameter.do_not_specialize
        ]
        if ones:
            signature = source.signature | {one.name: "constexpr" for one in ones}
            constants = source.constants | {(one.num,): 1 for one in ones}
            attributes = {
                path: hint for path, hint in source.attrs.items() if path not in constants
            }
            changed = ASTSource(function, signature, constants, attributes)
            assert compile_for("sm_90", variant, changed).asm["cubin"]

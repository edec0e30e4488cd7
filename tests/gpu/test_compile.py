"""Every kernel compiles for other GPUs too, and the usual variants fit their registers."""

import pkgutil
import re
import subprocess
from importlib import import_module

import pytest
import torch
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


def run_other_calls(device):
    pos, x, _, _ = make_surfaces([200], 3).to(device)
    index = torch.arange(0, 200, 4, device=device)
    for dtype in (torch.float16, torch.bfloat16):
        ts.upsample(x[index].to(dtype).requires_grad_(), pos[index], pos).sum().backward()
    pos = pos.double().requires_grad_()
    graph = ts.build_graph(pos, weights="paper")
    ts.reconstruct(x[index].double(), index, graph, order=2, confidence=2.0).sum().backward()
    ts.fps(pos, spacing=0.2)
    ts.radius(pos, pos, 0.3)


recorded = {}


@pytest.fixture
def variants(gpu):
    """Each variant that those calls launch, and whether the usual ones do."""
    if not recorded:
        gpu.seeks_races = False
        run_usual_calls(gpu.device)
        usual = {launch.variant for launch in gpu.launches}
        run_other_calls(gpu.device)
        recorded.update({launch.variant: launch.variant in usual for launch in gpu.launches})
    return recorded


def find_entry_kernels():
    """The package's Triton functions that no other one calls."""
    names = (
        found.name for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    )
    values = (value for name in names for value in vars(import_module(name)).values())
    functions = {
        value.fn
        for value in values
        if isinstance(value, JITFunction) and value.fn.__module__.startswith(package.__name__)
    }
    used = (one.__globals__.get(name) for one in functions for name in one.__code__.co_names)
    return functions - {value.fn for value in used if isinstance(value, JITFunction)}


def compile_for(target, variant, source=None):
    metadata = variant.kernel.metadata
    names = ["num_warps", "enable_fp_fusion"] + ["maxnreg"] * target.startswith("sm")
    if target == "sm_90" and source is None:
        return variant.kernel
    options = {name: getattr(metadata, name) for name in names}
    return triton.compile(source or variant.kernel.src, TARGETS[target], options)


def count_spilled_bytes(kernel, folder):
    (folder / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", folder / "kernel.cubin"]
    return int(re.search(r"STACK:(\d+)", subprocess.check_output(command, text=True))[1])


def test_the_calls_reach_every_kernel(variants):
    kernels = find_entry_kernels()
    missed = kernels - {variant.function.fn for variant in variants}
    assert kernels and [f"{one.__module__}.{one.__name__}" for one in missed] == []


@pytest.mark.parametrize("target", TARGETS)
def test_they_compile_and_the_usual_ones_do_not_spill(variants, target, tmp_path):
    spills = {}
    for variant, usual in variants.items():
        kernel = compile_for(target, variant)
        assert kernel.metadata.shared <= SHARED_BYTES, variant
        if usual and target in ("sm_80", "sm_90"):
            spills[variant] = count_spilled_bytes(kernel, tmp_path)
    assert {variant: size for variant, size in spills.items() if size} == {}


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

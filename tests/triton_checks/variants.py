"""Record each variant of a kernel that a layer launches, and compile it for real GPUs.

Recording needs TRITON_INTERPRET=1 and compiling needs it off. So, as a program, this reads recorded
variants, compiles them for a target, and prints the usual ones that spill registers.
"""

import json
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import torchsample as ts

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def layers(dtype, features, channels, usual):
    """Every kernel, on a cloud so small that the interpreter takes no time."""
    pos = torch.rand(24, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    pos.requires_grad_(not usual)
    batch = torch.arange(24) // 12 if usual else None
    graph = ts.build_graph(pos, batch, weights="adaptive" if usual else "paper")
    index = ts.coverage_sample(pos, batch, ratio=0.5, graph=graph)
    ts.coverage_sample(pos, batch, ratio=0.1, graph=graph)
    ts.fps(pos, batch, ratio=0.2), ts.rabs(pos, batch, ratio=0.2, graph=graph)
    values = torch.randn(len(index), channels).to(features).requires_grad_()
    kept = None if batch is None else batch[index]
    out = ts.upsample(values, pos[index].detach(), pos.detach(), kept, batch)
    trust = None if usual else 2.0
    for order in (1, 2):
        out = out + ts.reconstruct(values, index, graph, order=order, confidence=trust)
    out.sum().backward()
    if not usual:
        ts.radius(pos, pos, 0.3), ts.knn(pos, pos, 16)


def record():
    from triton.runtime.interpreter import InterpretedFunction

    from torchsample._kernels.triton import launch

    from .interpreted import interpreted
    from .sanitizer import preceded

    variants = {}

    def note(kernel, *args, grid, warmup, num_warps, enable_fp_fusion, **constants):
        names = kernel.fn.__code__.co_varnames[: kernel.fn.__code__.co_argcount]
        given = dict(zip(names, args, strict=False))
        types = {n: mangle_type(given[n]) if n in given else "constexpr" for n in names}
        options = {"num_warps": num_warps, "enable_fp_fusion": enable_fp_fusion}
        options |= {"maxnreg": constants.pop("maxnreg")} if "maxnreg" in constants else {}
        key = json.dumps([kernel.fn.__module__, kernel.fn.__name__, types, constants, options])
        variants.setdefault(key, case[-1])

    with (
        interpreted(),
        preceded(InterpretedFunction, "run", note),
        mock.patch.object(launch, "INTERPRETED", False),  # The block sizes of a GPU.
    ):
        for case in (
            (torch.float32, torch.float32, 16, True),
            (torch.float32, torch.float16, 16, True),
            (torch.float32, torch.bfloat16, 16, True),
            (torch.float64, torch.float64, 3, False),
        ):
            layers(*case)
    return [[json.loads(key), usual] for key, usual in variants.items()]


def compiled(variant, target, ones=False):
    """With ``ones``, integer arguments are the constant 1, as Triton makes them at that value."""
    module, name, types, constants, options = variant
    if ones:
        constants = constants | {arg: 1 for arg, kind in types.items() if kind == "i32"}
        types = types | dict.fromkeys(constants, "constexpr")
    pointers = (i for i, kind in enumerate(types.values()) if kind.startswith("*"))
    aligned = {(i,): [["tt.divisibility", 16]] for i in pointers}
    source = ASTSource(getattr(import_module(module), name), types, constants, aligned)
    options = {k: v for k, v in options.items() if k != "maxnreg" or target.startswith("sm")}
    return triton.compile(source, target=TARGETS[target], options=options)


def spilled_bytes(kernel):
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return int(re.search(r"STACK:(\d+)", usage)[1])


def spilling(variants, target):
    for variant, usual in variants:
        kernel = compiled(variant, target)
        if usual and target == "sm_90":
            compiled(variant, target, ones=True)
        if usual and target.startswith("sm") and spilled_bytes(kernel):
            yield variant


if __name__ == "__main__":
    print(json.dumps(list(spilling(json.load(sys.stdin), sys.argv[1]))))

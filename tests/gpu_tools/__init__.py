"""Tools that run the GPU path without a GPU.

``pytest --pretend-gpu PATHS`` adds a second torch device on host memory (``pretend``), which the
package takes for CUDA. It cannot be removed again, so these tests have a process of their own.
Triton compiles the kernels as it would for an H100, and ``driver`` hands their PTX to ``emulator``:
``ptx`` decodes it, ``instructions`` and ``arithmetic`` turn each kind of instruction into C,
``build`` compiles that with gcc, ``scheduler.c`` runs the warps, and ``memory.c`` watches what they
touch. A race or a stray address raises ``KernelFault``, and a fallback on plain torch fails the
test unless it is expected with ``pytest.warns`` or a mark. The fixture ``device`` runs a test once
in each order of warps. The fixture ``gpu`` (``fixtures.PretendGpu``) has ``gpu.device``,
``gpu.order`` and the logs ``launches``, ``compiled``, ``operations``, ``waits`` and ``downloads``,
which ``gpu.clear()`` empties. The tools cannot see faults of NVIDIA's assembler, the memory model,
races between the lanes of one warp, streams, CUDA graphs, ROCm or speed.
"""

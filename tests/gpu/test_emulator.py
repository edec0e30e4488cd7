"""The emulator computes what torch does, and finds a planted fault of each kind."""

from types import SimpleNamespace

import pytest
import torch
import triton
import triton.language as tl
from clouds import seeded
from gpu_tools.emulator import emulate
from gpu_tools.errors import KernelFault, UnknownPtx
from gpu_tools.ptx import Code
from torch.testing import assert_close
from triton.language.extra import libdevice


@pytest.fixture
def emulated(device):
    if device == "cuda":
        pytest.skip("a real GPU does not survive the planted faults")
    return device


@triton.jit
def reverse(values, scratch, fault: tl.constexpr):
    lane = tl.arange(0, 64)
    start = tl.program_id(0) * 64
    own = scratch + (0 if fault == "common scratch" else start)
    loaded = tl.load(values + start + lane + (1 if fault == "load" else 0))
    tl.store(own + (lane % 32 if fault == "rival warps" else lane), loaded)
    if fault != "no barrier":
        tl.debug_barrier()
    if fault == "read of another program":
        own = scratch + 64 - start
    tl.store(values + start + lane - (1 if fault == "store" else 0), tl.load(own + 63 - lane))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("load", r"stray load at test_emulator.py:\d+"),
        ("store", "stray store|between programs"),
        ("no barrier", "race of a read and a write .* between warps"),
        ("rival warps", "race of two writes .* between warps"),
        ("common scratch", "race .* between programs"),
        ("read of another program", "race of a read and a write .* between programs"),
    ],
)
def test_a_planted_fault_is_found(emulated, fault, message):
    values = torch.arange(1.0, 200.0).to(emulated)[:128]  # Its storage goes on, but it does not.
    with pytest.raises(KernelFault, match=message):
        reverse[(2,)](values, values.new_zeros(128), fault, num_warps=2)


def test_a_store_past_the_end_is_stopped(emulated):
    values = torch.arange(1.0, 65.0).to(emulated)
    scratch = values.new_zeros(64)
    with pytest.raises(KernelFault, match="stray store"):
        reverse[(1,)](values, scratch[:63], None, num_warps=2)
    assert scratch[63] == 0


def test_the_sound_kernel_passes_but_not_on_the_host(emulated):
    values = torch.arange(128.0).to(emulated)
    reverse[(2,)](values, torch.empty_like(values), None, num_warps=2)
    assert torch.equal(values.cpu(), torch.arange(128.0).view(2, 64).flip(1).flatten())
    with pytest.raises(KernelFault, match="host pointer"):
        reverse[(2,)](values, torch.empty(128), None, num_warps=2)
    with pytest.raises(KernelFault, match="grid"):
        reverse[(1, 2**16)](values, torch.empty_like(values), None, num_warps=2)


@triton.jit
def increment(values):
    lane = tl.arange(0, 32)
    tl.store(values + lane, tl.load(values + lane) + 1)


def test_spare_warps_race_with_the_one_that_stores(emulated):
    values = torch.zeros(32, device=emulated)
    increment[(1,)](values, num_warps=1)
    with pytest.raises(KernelFault, match="between warps"):
        increment[(1,)](values, num_warps=2)


@triton.jit
def take_tickets(counter, tickets, flag, peek: tl.constexpr):
    thread = tl.program_id(0) * 64 + tl.arange(0, 64)
    tl.store(tickets + thread, tl.atomic_add(counter + 0 * thread, 1))
    tl.store(flag + 0 * thread, 1)
    if peek:
        tl.store(tickets + thread, tl.load(counter))


def test_atomics_and_equal_stores_do_not_race_and_show_the_order(emulated, gpu):
    counter, tickets, flag = (torch.zeros(n, dtype=torch.int32).to(emulated) for n in (1, 128, 1))
    take_tickets[(2,)](counter, tickets, flag, False, num_warps=2)
    turns = [0, 32, 64, 96]
    assert tickets[::32].tolist() == (turns if gpu.order == "forward" else turns[::-1])
    assert counter.item() == 128 and flag.item() == 1
    assert [launch[:3] for launch in gpu.launches] == [("test_emulator.take_tickets", (2, 1, 1), 2)]
    with pytest.raises(KernelFault, match="race"):
        take_tickets[(2,)](counter, tickets, flag, True, num_warps=2)


def run_ptx(body, reverse=False):
    """Run PTX on two warps, where %r0 is the thread's number, and return each one's %r1."""
    text = f""".entry hand(.param .u64 hand_param_0) {{
        .reg .b32 %r<9>; .reg .b64 %rd<3>; .reg .pred %p<3>;
        mov.u32 %r0, %tid.x;
        ld.param.b64 %rd0, [hand_param_0];
        mad.wide.u32 %rd0, %r0, 4, %rd0;
        {body}
        st.global.b32 [%rd0], %r1;
        ret;
    }}"""
    out = torch.zeros(64, dtype=torch.int32)
    metadata = SimpleNamespace(name="hand", num_warps=2, shared=256)
    emulate(Code(text), metadata, (1, 1, 1), [("*i32", out)], reverse, seek_races=True)
    return out.tolist()


SWAP = "shl.b32 %r2, %r0, 2; st.shared.b32 [%r2], %r0; {} xor.b32 %r2, %r2, 128; "
SWAP += "ld.shared.b32 %r1, [%r2];"
SPLIT = "setp.lt.u32 %p0, %r0, 7; @%p0 bra $A; bar.sync 0; bra $B; $A: bar.warp.sync -1; $B:"


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("body", "message"),
    [
        (SWAP.format(""), "race of a read and a write .* in shared memory"),
        ("st.shared.b32 [global_smem+8], %r0;", "race of two writes .* in shared memory"),
        ("ld.shared.b32 %r1, [global_smem+256];", "stray load .* in shared memory"),
        ("ld.global.v2.b32 {%r1, %r2}, [%rd0];", "misaligned"),
        (SPLIT, "deadlock"),
        ("trap;", "trap"),
    ],
)
def test_a_fault_that_triton_would_not_write_is_found(body, message, reverse):
    with pytest.raises(KernelFault, match=message):
        run_ptx(body, reverse)


def test_a_barrier_orders_shared_memory():
    assert run_ptx(SWAP.format("bar.sync 0;")) == [thread ^ 32 for thread in range(64)]


def test_lanes_that_part_meet_again():
    count_up = "mov.b32 %r1, 0; $L: add.s32 %r1, %r1, 3; setp.le.s32 %p0, %r1, %r0; @%p0 bra $L;"
    found = run_ptx(f"{count_up} shfl.sync.bfly.b32 %r1, %r1, 5, 31, -1;")
    assert found == [(thread ^ 5) // 3 * 3 + 3 for thread in range(64)]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("add.rp.f32 %r1, 0f3F800000, 0f30000000;", 0x3F800001),
        ("sub.rm.f32 %r1, 0f3F800000, 0f30000000;", 0x3F7FFFFF),
        ("cvt.rp.f32.f64 %r1, 0d3FF0000000000001;", 0x3F800001),
        ("cvt.rzi.s32.f32 %r1, 0f7F800000;", 2**31 - 1),
        ("min.f32 %r1, 0f7FC00000, 0f3F800000;", 0x3F800000),
        ("min.NaN.f32 %r1, 0f3F800000, 0f7FC00000;", 0x7FC00000),
        ("add.s16x2 %r1, 0x0001FFFE, 0x00020001;", 0x0003FFFF),
        ("add.rn.f16x2 %r1, 0x3C004000, 0x3C004000;", 0x40004400),
        ("shr.s32 %r1, -8, 40;", -1),
        ("div.s32 %r1, -7, 2;", -3),
        ("bfe.s32 %r1, 0xF0, 4, 4;", -1),
        ("bfi.b32 %r1, 5, 0xFFF, 4, 4;", 0xF5F),
        ("bfind.u32 %r1, 0x90;", 7),
        ("brev.b32 %r1, 2;", 2**30),
        ("prmt.b32 %r1, 0x03020100, 0x07060504, 0x0527;", 0x00050207),
        ("lop3.b32 %r1, 0xF0, 0xCC, 0xAA, 0x6A;", 0x6A),
        ("setp.lt.u32 %p0, %laneid, 3; vote.sync.ballot.b32 %r1, %p0, -1;", 7),
        ("redux.sync.add.s32 %r1, %laneid, -1;", 496),
    ],
)
def test_an_instruction_gives_the_value_worked_by_hand(body, expected):
    assert run_ptx(body) == [expected] * 64


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("wgmma.fence.sync.aligned;", "wgmma.fence"),
        ("add.cc.u32 %r1, %r0, 1;", "add.cc.u32"),
        ("ld.local.b32 %r1, [%rd0];", "ld.local.b32"),
        ("mov.u32 %r1, %smid;", "%smid"),
    ],
)
def test_what_it_does_not_know_is_named(body, named):
    with pytest.raises(UnknownPtx, match=named):
        run_ptx(body)


@triton.jit
def apply_functions(x, out):
    at = tl.arange(0, 256)
    a = tl.load(x + at)
    results = (tl.exp(a), tl.log(a * a), tl.sqrt(tl.abs(a)), 1 / a, tl.floor(a), libdevice.tanh(a))
    results += (tl.cumsum(a), tl.sort(a), a - tl.max(a), tl.gather(a, 255 - at, 0))
    results += (tl.trans(a.reshape(16, 16)).reshape(256),)
    results += (tl.histogram((tl.abs(a) * 9).to(tl.int32), 256), a.to(tl.float32).to(tl.bfloat16))
    for n in tl.static_range(len(results)):
        tl.store(out + 256 * n + at, results[n].to(a.dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tritons_functions_equal_torchs(device, dtype):
    a = torch.randn(256, generator=seeded(), dtype=dtype)
    expected = [a.exp(), (a * a).log(), a.abs().sqrt(), 1 / a, a.floor(), a.tanh()]
    expected += [a.cumsum(0), a.sort().values, a - a.max(), a.flip(0), a.view(16, 16).T.flatten()]
    expected += [(a.abs() * 9).long().bincount(minlength=256), a.float().bfloat16()]
    out = torch.empty(len(expected), 256, dtype=dtype, device=device)
    apply_functions[(1,)](a.to(device), out)
    assert_close(out.cpu(), torch.stack([row.to(dtype) for row in expected]))

"""A second torch device, made of host memory, which the package takes for CUDA.

Its tensors belong to torch's spare back end. So ``numpy()`` fails, the backward pass has a thread
of its own, and composite operations take their path for devices. Each operation runs on the CPU,
raises where CUDA would for mixed devices, and is logged. There are no sparse tensors and no
streams, and autocast casts nothing. This rests on an experimental call of torch 2.13.
"""

import ctypes
import inspect
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from torch.utils.dlpack import from_dlpack, to_dlpack

NAME = "pretend"
DLPACK_HOST, DLPACK_SPARE = 1, 12
VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "set_", "is_set_to"}
VIEWS |= {"view_as_real", "view_as_complex"}
INDEXING = {"index", "index_put_", "_index_put_impl_"}
SIZED_BY_DATA = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}

operations = []  # The name of each operation that is no view and no bare allocation.
waits = []  # Each operation that would make the host wait, with the package's line that called it.
downloads = []  # The bytes of each copy to the host.
uploads = []  # The bytes of each copy from it.
libraries = []  # A registration lasts only as long as its library.

open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def relabel(tensor, device_type):
    """The same memory on another device. In DLPack, its type and index follow the pointer."""
    capsule = to_dlpack(tensor)
    (ctypes.c_int32 * 4).from_address(open_capsule(capsule, b"dltensor"))[2:] = device_type, 0
    return from_dlpack(capsule)


def view_on_host(tensor):
    if tensor.is_cpu:
        return tensor
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    return relabel(tensor, DLPACK_HOST)


def view_on_device(tensor):
    if tensor.numel():
        return relabel(tensor, DLPACK_SPARE)
    one = relabel(torch.empty(1, dtype=tensor.dtype), DLPACK_SPARE)
    return run_view(torch.ops.aten.as_strided.default, one, tensor.shape, tensor.stride())


def run_view(operation, *args, **options):
    """The CPU's kernel for a view reads no memory, so it serves any device."""
    return operation._op_dk(torch._C.DispatchKey.CPU, *args, **options)


def note_wait(name):
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchsample"):
        frame = frame.f_back
    waits.append(f"{name} at {frame.f_globals['__name__']}:{frame.f_lineno}" if frame else name)


def copy(source, target, non_blocking=False):
    operations.append("copy")
    if source.numel() and target.is_cpu:
        downloads.append(source.nbytes)
        note_wait("download")
    elif source.numel() and source.is_cpu:
        uploads.append(source.nbytes)
        if not non_blocking:
            note_wait("upload")
    view_on_host(target).copy_(view_on_host(source))
    return target


def resize(tensor, size, **_):
    resized = view_on_host(tensor).clone().resize_(size)
    return tensor if resized.shape == tensor.shape else tensor.set_(view_on_device(resized))


def waits_to_put(indices, values):
    fills = values.is_cpu and values.ndim == 0  # With a mask, this is masked_fill.
    return any(index.is_cpu or (index.dtype == torch.bool and not fills) for index in indices)


def check_and_log(operation, args, options):
    name = operation._opname
    tensors = [leaf for leaf in tree_leaves((args, options)) if isinstance(leaf, Tensor)]
    if name in INDEXING:
        indices = [index for index in args[1] if index is not None]
        if name != "index" and waits_to_put(indices, args[2]):  # A read has already waited.
            note_wait(name)
        tensors = [tensor for tensor in tensors if all(tensor is not one for one in indices)]
    elif SIZED_BY_DATA.intersection(operation.tags) and options.get("output_size") is None:
        note_wait(name)
    if any(tensor.is_cpu and tensor.ndim for tensor in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
    if options.get("generator") is not None:
        raise RuntimeError(f"Expected a generator of the device, in {operation}")
    if not name.startswith("empty"):
        operations.append(name)


def wrap_numbers(operation, args):
    """A number that stands for a tensor reaches Python bare, and some operations refuse it so."""
    if torch._C._should_allow_numbers_as_tensors(operation._opname):
        return args
    wrapped = list(args)
    for place, (arg, formal) in enumerate(zip(args, operation._schema.arguments, strict=False)):
        if isinstance(arg, int | float) and str(formal.type) == "Tensor":
            like = next(other for other in args if isinstance(other, Tensor))
            wrapped[place] = torch.tensor(arg, dtype=torch.result_type(like, arg))
    return wrapped


def spoil(tensor):
    """Fill fresh memory so that reading it shows."""
    if tensor.dtype == torch.bool:
        tensor.fill_(True)
    elif tensor.is_floating_point() or tensor.is_complex():
        tensor.fill_(torch.nan)
    else:
        tensor.fill_(torch.iinfo(tensor.dtype).max // 3)


def run_on_host(operation, args, options):
    originals = {}

    def to_host(tensor):
        view = view_on_host(tensor)
        originals[id(view)] = tensor
        return view

    def to_device(view):
        """An operation that writes into an argument returns it, and may have resized it."""
        original = originals.get(id(view))
        if original is None:
            return view_on_device(view)
        return original if original.shape == view.shape else original.set_(view_on_device(view))

    args, options = tree_map_only(Tensor, to_host, (args, options))
    if "device" in options:
        options["device"] = torch.device("cpu")
    result = operation(*wrap_numbers(operation, args), **options)
    if operation._opname.startswith("empty"):
        spoil(result)
    return tree_map_only(Tensor, to_device, result)


def run_operation(operation, *args, **options):
    if operation._opname in VIEWS:
        return run_view(operation, *args, **options)
    if operation._opname == "_copy_from":
        return copy(*args, **options)
    if operation._opname == "resize_":
        return resize(*args, **options)
    check_and_log(operation, args, options)
    return run_on_host(operation, args, options)


def convolve_backward(gradient, x, weight, *options):
    return run_operation(
        torch.ops.aten.convolution_backward.default, gradient, x, weight, [len(weight)], *options
    )


def install():
    """Add the device for the rest of the process, and return it."""
    _setup_privateuseone_for_python_backend(NAME)
    module = torch.get_device_module(NAME)
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module.synchronize = lambda: note_wait("synchronize")
    library = torch.library.Library("_", "IMPL")
    library.fallback(run_operation, "PrivateUse1")
    library.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    aten = torch.library.Library("aten", "IMPL", "PrivateUse1")  # These two have no CPU kernel.
    aten.impl(
        "convolution_overrideable", partial(run_operation, torch.ops.aten.convolution.default)
    )
    aten.impl("convolution_backward_overrideable", convolve_backward)
    libraries.extend([library, aten])
    Tensor.is_cuda = property(lambda tensor: tensor.device.type == NAME)
    Tensor.pin_memory = lambda tensor: tensor
    torch.cuda.device_of = lambda tensor: nullcontext()
    return torch.device(NAME, 0)

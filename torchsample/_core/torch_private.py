"""Every use of a private interface of torch.

A new release of torch may change any of them. Each has a test of the same name in
``tests/test_torch_private.py``, so a failure says which one moved.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import wraps
from pkgutil import resolve_name
from types import FrameType, FunctionType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

F = TypeVar("F", bound=Callable[..., Any])

_FUNC_KEYS = (
    "ADInplaceOrView",
    "AutogradFunctionality",
    "FuncTorchDynamicLayerBackMode",
    "FuncTorchDynamicLayerFrontMode",
    "FuncTorchGradWrapper",
)


def is_forward_mode_active() -> bool:
    """Return whether a level of forward-mode differentiation is open."""
    return forward_ad._current_level >= 0


def is_func_transform_active() -> bool:
    """Return whether the caller runs under a transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def _walk_stack() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_legacy_load_active() -> bool:
    """Return whether ``torch.load`` is reading its legacy format, which fills tensors last."""
    return any(frame.f_code.co_name == "_legacy_load" for frame in _walk_stack())


class _ClassOnDemand(tuple[Any, str]):
    """A class and its name, as ``torch.load`` unpacks them each time that it meets a class."""

    def __iter__(self) -> Iterator[Any]:
        name = self[1]
        loaders = (frame for frame in _walk_stack() if frame.f_code.co_name == "load")
        is_wanted = any(frame.f_locals.get("full_path") == name for frame in loaders)
        yield resolve_name(name) if is_wanted else type(self)
        yield name if is_wanted else ""


def allow_loading(name: str) -> None:
    """Let ``torch.load`` take a class by default, and import its module only if a file has it."""
    torch.serialization.add_safe_globals([_ClassOnDemand((_ClassOnDemand, name))])


def _list_saved_tensor_hooks() -> list[Callable[..., Any]]:
    """Return the hooks that pack saved tensors, innermost first. Torch shows only the top one."""
    autograd = torch._C._autograd
    stack = []
    while hooks := autograd._top_saved_tensors_default_hooks(True):
        stack.append(hooks)
        autograd._pop_saved_tensors_default_hooks()
    for hooks in reversed(stack):
        autograd._push_saved_tensors_default_hooks(*hooks)
    return [pack for pack, _ in stack]


def find_checkpoints() -> tuple[list[Any], Any]:
    """Return the activation checkpoints in their first pass, and the one that repeats or None.

    Each is the object that both its passes share: the frame of a non-reentrant checkpoint, or the
    context of a reentrant one, as torch and other libraries write them.
    """
    first_passes = [
        inspect.getclosurevars(pack).nonlocals["frame"]
        for pack in _list_saved_tensor_hooks()
        if getattr(pack, "__qualname__", "").startswith("_checkpoint_hook.")
    ]
    for frame in _walk_stack():
        name = frame.f_code.co_name
        if name == "_engine_run_backward":  # Whatever has started this backward pass is not run.
            break
        if name == "unpack_hook" and frame.f_globals["__name__"] == "torch.utils.checkpoint":
            return first_passes, frame.f_locals["frame"]
        if name in ("forward", "backward") and frame.f_code.co_varnames[:1] == ("ctx",):
            context = frame.f_locals["ctx"]
            if "checkpoint" not in type(context).__name__.lower():
                continue
            if name == "backward":
                return first_passes, context
            first_passes.append(context)
    return first_passes, None


def is_checkpoint_active() -> bool:
    """Return whether activation checkpointing runs the caller, for the first or second time."""
    first_passes, repeated = find_checkpoints()
    return bool(first_passes) or repeated is not None


def _run_without_compiler(function: Callable[..., Any]) -> None:
    """Start no trace in ``function`` or in what it calls. A running trace still goes into it."""
    frames = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))


def hide_from_compiler(function: F) -> F:
    """Keep ``torch.compile`` out of a function and of all that it calls, at no cost to a call.

    ``torch.compiler.disable`` does the same, but imports the compiler, which takes a second.
    """
    _run_without_compiler(function)
    vars(function)["_torchdynamo_disable"] = True
    return function


def in_one_piece(function: F) -> F:
    """Let ``torch.compile`` trace all of a call, or else none of it.

    Without ``fullgraph``, a size that depends on the data breaks the graph. The compiler would then
    cut each function on the way there in two, which takes it seconds and gains nothing.
    """
    _run_without_compiler(function)

    @wraps(function)
    def entry(*args: Any, **options: Any) -> Any:  # A trace can begin here.
        return function(*args, **options)

    # The compiler counts its traces for each code object, and gives up after a few.
    code = cast(FunctionType, entry).__code__
    cast(FunctionType, entry).__code__ = code.replace(co_name=function.__name__)
    return cast(F, entry)


def is_tracing_subgraph() -> bool:
    """Return whether the compiler traces a checkpoint or a branch, where no object may change."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return InstructionTranslator.current_tx().output.current_tracer.parent is not None


vars(is_tracing_subgraph)["_dynamo_marked_constant"] = True  # The compiler calls it as it traces.


def is_backward_running() -> bool:
    """Return whether autograd's engine runs the caller."""
    return torch._C._current_graph_task_id() != -1


def get_thread_state(key: str) -> Any:
    """Return what :func:`set_thread_state` has kept under ``key``, or None."""
    return torch._C._get_obj_in_tls(key) if torch._C._is_key_in_tls(key) else None


def set_thread_state(key: str, value: Any) -> None:
    """Keep ``value`` for this thread, and for those that run a backward pass that it starts."""
    # An entry that is left takes the GIL as its thread ends. Older releases cannot remove one.
    if value is None and hasattr(torch._C, "_remove_obj_from_tls"):
        torch._C._remove_obj_from_tls(key)
    else:
        torch._C._stash_obj_in_tls(key, value)


def disable_autocast() -> AbstractContextManager[Any]:
    """Return a context without autocast on any device, which is cheaper than ``torch.autocast``."""
    return torch._C._DisableAutocast()  # type: ignore[return-value]


def allow_func_transforms() -> AbstractContextManager[Any]:
    """Return a context in which ``torch.func`` works within an operation.

    A dispatch mode, such as torch's counter of FLOPs, calls operations with its keys turned off.
    """
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for name in _FUNC_KEYS:
        excluded = excluded.remove(getattr(keys, name))
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def assert_on_device(holds: Tensor, message: str) -> None:
    """Make the device of ``holds`` fail unless it is true, without synchronising."""
    torch._assert_async(holds, message)


def assert_size(holds: Any) -> None:
    """Tell the compiler a fact about sizes, which the compiled program checks when it runs."""
    torch._check(holds)


def count_edits(tensor: Tensor) -> int:
    """Return a number that grows whenever torch changes ``tensor`` in place."""
    return tensor._version


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply ``function`` to each tensor in nested tuples, lists and dictionaries."""
    return _pytree.tree_map_only(Tensor, function, tree)


def register_pytree(
    kind: type,
    name: str,
    split: Callable[[Any], dict[str, Tensor]],
    join: Callable[[dict[str, Tensor]], Any],
) -> None:
    """Let the compiler and ``torch.func`` see a class as its named tensors.

    Exported programs store ``name``, and the tensors in the order of their names.
    """

    def flatten(value: Any) -> tuple[list[Tensor], list[str]]:
        parts = split(value)
        names = sorted(parts)
        return [parts[key] for key in names], names

    def flatten_with_keys(value: Any) -> tuple[list[tuple[Any, Tensor]], list[str]]:
        parts = split(value)
        names = sorted(parts)
        return [(_pytree.MappingKey(key), parts[key]) for key in names], names

    def unflatten(tensors: Any, names: list[str]) -> Any:
        return join(dict(zip(names, tensors, strict=True)))

    _pytree.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=flatten_with_keys
    )


def register_named_tuple(kind: type, name: str) -> None:
    """Let an exported program that returns this named tuple be saved. It stores ``name``."""
    _pytree._register_namedtuple(kind, serialized_type_name=name)


def register_collate(kind: type, collate: Callable[..., Any]) -> None:
    """Make a ``DataLoader`` join objects of the class ``kind`` with ``collate``."""
    default_collate_fn_map[kind] = collate

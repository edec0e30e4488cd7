"""Rules that keep the code readable: no import circles, one step a line, full docstrings."""

import ast
import graphlib
import inspect
import re

import pytest
from clouds import ROOT
from public_calls import is_wrapper

import torchsample as ts

PACKAGE = ROOT / "torchsample"
SOURCES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
KERNEL_DECORATORS = ("kernel", "helper", "inline", "intrinsic", "triton.jit")


def walk(node, skip):
    """Every node below this one, apart from the subtrees that ``skip`` names."""
    for child in ast.iter_child_nodes(node):
        if not skip(child):
            yield child
            yield from walk(child, skip)


def is_for_type_checkers(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def is_kernel(node):
    decorators = getattr(node, "decorator_list", ())
    return any(ast.unparse(one).partition("(")[0] in KERNEL_DECORATORS for one in decorators)


def file_of(module):
    files = module / "__init__.py", module.with_suffix(".py")
    return next((file for file in files if file in SOURCES), None)


def imported_files(path):
    """The files that a file imports, also within its functions."""
    for node in walk(SOURCES[path], is_for_type_checkers):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                if alias.name != "__version__":
                    yield file_of(base / alias.name) or file_of(base)


def test_there_is_no_circle_of_imports():
    graph = {path: set(imported_files(path)) for path in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_folder_has_more_than_twenty_files():
    folders = {path.parent for path in SOURCES}
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 20] == []


def test_there_is_one_way_to_warn():
    users = [path.name for path in SOURCES if re.search(r"warnings\.warn", path.read_text())]
    assert users == ["notices.py"]


def count_steps(values):
    return sum(any(isinstance(node, ast.Call) for node in ast.walk(value)) for value in values)


def test_host_code_packs_no_steps_into_one_assignment():
    packed = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in walk(tree, is_kernel)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
        and count_steps(node.value.elts) > 1
    ]
    assert packed == []


def is_ours(function):
    return str(getattr(function, "__module__", None)).startswith("torchsample")


def public_calls(module=ts, prefix=""):
    """Each public function, class and method, with the docstring that describes its arguments."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_calls(value, f"{prefix}{name}.")
            continue
        inherited = inspect.isclass(value) and not is_ours(value.__init__)
        if not inherited:
            yield pytest.param(value, value.__doc__, id=prefix + name)
        for member, method in inspect.getmembers(value, inspect.isroutine):
            if is_ours(method) and not member.startswith("_"):
                yield pytest.param(method, inspect.getdoc(method), id=f"{prefix}{name}.{member}")


FULL = [call for call in public_calls() if not is_wrapper(call.values[1])]


@pytest.mark.parametrize(("call", "docstring"), FULL)
def test_each_public_parameter_has_its_entry(call, docstring):
    entries = re.findall(r"^ +\**(\w+): ", docstring or "", re.M)
    parameters = [name for name in inspect.signature(call).parameters if name != "self"]
    assert [name for name in parameters if name not in entries] == []

"""The code and the commands in the manual run."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from clouds import ROOT, paint, shell

import torchsample as ts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(run, page):
    cloud, text = ts.PointCloud(shell(12), paint(shell(12))), page.read_text()
    Path("frames").mkdir()
    for name in ("scan.ply", "frames/1.ply", "frames/2.pcd"):
        ts.io.write(name, cloud)
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, {})
    for line in re.findall(
        r"^torchsample .*", "".join(re.findall(r"```sh\n(.*?)```", text, re.S)), re.M
    ):
        # Dask's tests have a cluster of their own, and the test of the wheel runs warmup.
        if "--scheduler" not in line and "warmup" not in line:
            assert run(*shlex.split(line, comments=True)[1:])[0] == 0, line
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_the_first_example_prints_what_the_readme_shows(capsys):
    text = PAGES[0].read_text()
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", text, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown


def public_names(module=ts, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value, f"{prefix}{name}.")
        elif f"{prefix}{name}" != "io.PointCloud":
            yield prefix + name, value


@pytest.mark.parametrize(
    ("name", "value"), list(public_names()), ids=[name for name, _ in public_names()]
)
def test_the_reference_has_each_public_name_with_true_arguments(name, value):
    """As code, under its full name, in the first column of a table."""
    cells = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "api.md").read_text(), re.M)
    (listed,) = re.findall(rf"`(?:with )?{re.escape(name)}(\([^)]*\)|)[`(:]", " ".join(cells))
    arguments = re.findall(r"[(, ](\w+)(?=[=,)])", listed)
    if arguments:
        parameters = inspect.signature(value).parameters
        assert [a for a in arguments if a not in parameters] == []

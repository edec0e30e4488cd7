"""The code and the commands in the manual run."""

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
        if "--scheduler" not in line:  # The Dask tests have a cluster of their own.
            assert run(*shlex.split(line, comments=True)[1:])[0] == 0, line
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for module in (ts, ts.nn, ts.dense, ts.transforms, ts.baselines, ts.codec, ts.io):
        assert [name for name in module.__all__ if not re.search(rf"[`. ]{name}\b", text)] == []

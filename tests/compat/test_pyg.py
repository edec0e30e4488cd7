import subprocess
import sys
from pathlib import Path

import pytest
from torch_geometric import typing


@pytest.mark.slow
def test_pygs_own_networks_train_and_its_transforms_run_in_workers():
    script = Path(__file__).with_name("pyg_networks.py")
    assert subprocess.check_output([sys.executable, script], text=True) == "trained\n"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(typing, "WITH_KNN"), reason="this PyG does not use pyg-lib for it")
def test_an_operation_of_a_real_pyg_lib_is_left_alone():
    code = """
import torch, torchsample as ts
from torch_geometric.nn import fps, knn
library = torch.library.Library("pyg", "DEF")
library.define("fps(Tensor src, Tensor ptr, float ratio, bool random_start) -> Tensor")
library.impl("fps", lambda *_: torch.tensor(77), "CPU")
ts.compat.enable_pyg()
print(int(fps(torch.rand(9, 3))), knn(torch.rand(9, 3), torch.rand(2, 3), 3).shape[1])"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "77 6\n"

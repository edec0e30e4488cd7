"""Import the stand-ins as models do. A script, because it changes what a process can import."""

import pickle
import sys
from importlib.util import find_spec

import pytest
import torch
from torch.utils.data import DataLoader

import torchsample as ts

STATEMENTS = {
    "knn_cuda": "from knn_cuda import KNN, knn",
    "chamfer": "import chamfer; chamfer.forward",
    "chamfer_3D": "import chamfer_3D; from chamfer3D.dist_chamfer_3D import chamfer_3DDist",
    "pointnet2_batch_cuda": "from pointnet2_batch_cuda import ball_query_wrapper",
    "pointnet2_cuda": "import pointnet2_cuda as pointnet2; pointnet2.three_nn_wrapper",
    "pointnet2": "import pointnet2._ext; from pointnet2 import _ext; pointnet2._ext.cylinder_query",
    "pointops_cuda": "import pointops_cuda; pointops_cuda.knnquery_cuda",
    "pointnet2_ops": """
import pointnet2_ops.pointnet2_utils as utils
import pointnet2_ops._ext as _ext
from pointnet2_ops import pointnet2_utils
from pointnet2_ops.pointnet2_modules import PointnetFPModule, PointnetSAModule
assert utils is pointnet2_utils is ts.compat.pointnet2_ops.pointnet2_utils""",
    "pointops": """
from pointops.subtraction import subtraction
from pointops import *
import pointops
assert pointops.grouping is grouping and callable(grouping) and callable(pointops.subtraction)""",
    "simple_knn": "from simple_knn._C import distCUDA2",
    "pytorch3d": """
import pytorch3d.ops as torch3d_ops
from pytorch3d.ops.knn import knn_gather, knn_points
from pytorch3d.ops.utils import masked_gather
from pytorch3d.loss.chamfer import chamfer_distance
assert callable(torch3d_ops.sample_farthest_points) and callable(torch3d_ops.ball_query)""",
    "torch_cluster": """
from torch_cluster.knn import knn
from torch_cluster import fps, graclus_cluster
assert fps is ts.compat.torch_cluster.fps and "batch_size" in knn.__doc__""",
}


class Picks(torch.utils.data.Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, number):
        from pointnet2_ops.pointnet2_utils import furthest_point_sample

        return furthest_point_sample(make_cloud(), 10)[0]


def make_cloud():
    return torch.rand(1, 50, 3, generator=torch.Generator().manual_seed(0))


def main():
    finders = list(sys.meta_path)
    for name, statement in STATEMENTS.items():
        if name == "torch_cluster" and find_spec(name):  # The tests may have the real one.
            continue
        assert find_spec(name) is None, name
        ts.compat.enable(name)
        path = list(sys.path)
        ts.compat.enable(name, name)
        assert sys.path == path and sys.meta_path == finders
        exec(statement, {"ts": ts})
    for missing in ("import pytorch3d.renderer", "from pytorch3d.ops import cubify"):
        with pytest.raises(ImportError, match=r"pytorch3d\.(renderer|ops)"):
            exec(missing)
    with pytest.raises(AttributeError, match="cubify is missing"):
        sys.modules["pytorch3d"].ops.cubify  # noqa: B018

    # A pickle that was written with the extension names its module.
    layer = ts.compat.pointnet2_ops.pointnet2_modules.PointnetSAModule([0, 4], 5, 0.5, 4)
    theirs = pickle.dumps(layer, 2).replace(b"torchsample.compat.", b"")
    assert type(pickle.loads(theirs)) is type(layer)

    ts.compat.enable("pointnet2_ops", sampler="coverage")
    ts.compat.enable("pointops")  # It leaves the sampler of the others alone.
    expected = ts.dense.coverage_sample(make_cloud(), num_samples=10).int()
    for context in ("fork", "spawn"):
        (picks,) = DataLoader(Picks(), num_workers=1, multiprocessing_context=context)
        assert torch.equal(picks, expected)
    print("imported")


if __name__ == "__main__":
    main()

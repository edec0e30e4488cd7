import pytest
import torch
from clouds import scatter

import torchsample as ts


@pytest.mark.filterwarnings("ignore:the paper's weights")
@pytest.mark.parametrize("name", ["rags", "rabs", "coverage_sample", "adaptive_sample"])
@pytest.mark.parametrize("amount", [{}, {"ratio": 0.29}, {"num_samples": 7}, {"num_samples": 999}])
def test_equals_each_cloud_alone(device, name, amount):
    pos = scatter(300).view(3, 100, 3).to(device)
    leading = [pos.sin(), pos] if name == "adaptive_sample" else [pos]
    index = getattr(ts.dense, name)(*leading, **amount)
    values = pos[..., 0].gather(1, index)
    x = ts.dense.reconstruct(values, index, ts.dense.build_graph(pos))
    for cloud in range(3):
        assert torch.equal(index[cloud], getattr(ts, name)(*(t[cloud] for t in leading), **amount))
        alone = ts.reconstruct(values[cloud], index[cloud], ts.build_graph(pos[cloud]))
        torch.testing.assert_close(x[cloud], alone)


def test_bad_input_is_named():
    pos, index = scatter(20).view(2, 10, 3), torch.tensor([[0, 12], [1, 3]])
    with pytest.raises(ValueError, match="index must lie"):
        ts.dense.reconstruct(torch.ones(2, 2, 1), index, pos)
    with pytest.raises(ValueError, match="values"):
        ts.dense.reconstruct(torch.ones(4, 1), index, pos)
    with pytest.raises(ValueError, match=r"\(B, N, D\)"):
        ts.dense.rags(pos[0])

"""Keep a quarter of a cloud's points, and rebuild the colours of the others.

python examples/quickstart.py [CLOUD]
"""

import sys

import torch

import torchsample as ts

if len(sys.argv) > 1:
    cloud = ts.io.read(sys.argv[1])
    if cloud.color is None:
        sys.exit(f"{sys.argv[1]} has no colour")
    pos, color = cloud.pos, cloud.color
else:
    pos = torch.nn.functional.normalize(torch.randn(50_000, 3, generator=torch.manual_seed(0)))
    color = 127.5 + 127.5 * torch.sin(12 * pos)

graph = ts.build_graph(pos)
index = ts.coverage_sample(pos, ratio=0.25, graph=graph)
print(f"kept {len(index)} of {len(pos)} points")
for order in (1, "auto"):
    plain = ts.reconstruct(color[index], index, graph, order=order)
    values = ts.fit_values(color, index, graph, order=order)  # Better to store than color[index].
    fitted = ts.reconstruct(values, index, graph, order=order)
    print(f"order {order}: {ts.psnr(plain, color):.2f} dB, fitted {ts.psnr(fitted, color):.2f} dB")

"""The command ``demo``: FPS + 3NN beside our methods, on a generated mesh and cloud."""

from argparse import Namespace

import torch
from torch import Tensor

from ..._core.constants import DEFAULT_RATIO
from ...graph import Graph
from ...io.conversion import to_table
from ...pipeline.fields.coordinates import MetricCloud
from ...pipeline.fields.schema import FieldOptions, choose_fields
from ...pipeline.names import COVERAGE_UPSAMPLE, FPS_3NN
from ...pipeline.options import Amount
from ...pipeline.samples.evaluation import Evaluator
from ...pipeline.samples.select import Settings, Stopwatch
from ...reconstruction import reconstruct, upsample
from ...sampling import coverage_sample, fps
from ..evaluate import show_figures, summarize
from ..inputs import check_picture
from ..terminal import format_json, format_table, show
from .picture import save_picture
from .scenes import Mesh, make_boundary_layer, make_vase


def _rebuild_mesh(mesh: Mesh) -> dict[str, Tensor]:
    """Rebuild the temperature from a quarter of the nodes, in the usual way and in ours."""
    pos, face, temperature = mesh
    index = fps(pos)
    usual = upsample(temperature[index], pos[index], pos, k=3, weights="inverse_distance")
    edges = torch.stack([face.flatten(), face.roll(1, 0).flatten()])
    graph = Graph(torch.cat([edges, edges.flip(0)], 1).unique(dim=1), pos=pos)
    index = coverage_sample(pos, graph=graph)
    ours = reconstruct(temperature[index], index, graph, order=2)
    return {"FPS + 3NN": usual, "the mesh's graph": ours}


def _measure_error(rebuilt: Tensor, truth: Tensor) -> float:
    """Return the root mean square error, as a share of the field's standard deviation."""
    return float((rebuilt - truth).square().mean().sqrt() / truth.std())


def demo(args: Namespace) -> None:
    check_picture(args.picture)
    watch = Stopwatch()
    with watch("read"):
        vase = make_vase(args.points)
    cloud = MetricCloud(vase.pos, to_table(vase))
    fields = choose_fields(cloud.table, FieldOptions())
    evaluator = Evaluator(cloud, fields)
    methods = COVERAGE_UPSAMPLE, FPS_3NN
    trials = [evaluator.run(Settings(name, Amount(DEFAULT_RATIO), False, None)) for name in methods]
    rows = [trial.figures for trial in trials]
    if not args.json:
        show_figures(rows, "a generated vase", watch["read"])

    mesh = make_boundary_layer()
    rebuilt = _rebuild_mesh(mesh)
    errors = {name: _measure_error(values, mesh.temperature) for name, values in rebuilt.items()}
    save_picture(args.picture, mesh, rebuilt, errors, cloud, fields, trials)
    if args.json:
        show(format_json({**summarize(rows, watch["read"]), "mesh_errors": errors}))
        return
    lines = [[name, f"{error:.1%}"] for name, error in errors.items()]
    show(f"\na generated mesh of a boundary layer: {len(mesh.pos)} nodes, of which a quarter stay")
    show(format_table([["method", "error"], *lines]))
    show(f"\nsaved {args.picture}")

"""Data for the mesh network: the temperature that a flow carries from a heated, wavy wall.

Each case has its own wall temperature and Péclet number. It is solved with linear finite elements
and upwinding, on one mesh whose cells at the wall are hundreds of times longer than high.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import spsolve
from torch import Tensor

LENGTH = 4.0
GROWTH = 6.0  # The cells at the top are exp(GROWTH) times as high as those at the wall.
FLOW_LAYER = 0.02  # The height within which the flow slows down to the wall.
LOG_PECLET = 2.0, 3.5
WALL_WAVES = 4
INPUTS = 5  # The wall's temperature, the Péclet number, a mark of the wall, and two coordinates.


class Mesh(NamedTuple):
    pos: Tensor  # [N, 2]
    face: Tensor  # [3, F]
    grid: Tensor  # [N, 2]: each node's place along the wall and away from it, from 0 to 1.


def wall_height(x: Tensor) -> Tensor:
    return 0.1 * torch.sin(2 * torch.pi * x / LENGTH)


def make_mesh(columns: int = 48, rows: int = 32) -> Mesh:
    """Shake a graded lattice, and cut each of its cells along a random diagonal."""
    generator = torch.Generator().manual_seed(0)
    grid = torch.cartesian_prod(torch.linspace(0, 1, columns), torch.linspace(0, 1, rows)).double()
    shake = (torch.rand(grid.shape, generator=generator) - 0.5) / torch.tensor([columns, rows])
    grid += 0.4 * shake * ((grid > 0) & (grid < 1)) * grid[:, 1:].sqrt()
    x = LENGTH * grid[:, 0]
    height = torch.expm1(GROWTH * grid[:, 1]) / np.expm1(GROWTH)

    node = torch.arange(len(grid)).view(columns, rows)
    corners = torch.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]]).flatten(1)
    turned = torch.rand(corners.shape[1], generator=generator) < 0.5
    corners = corners.roll(1, 0).where(turned, corners)
    face = torch.cat([corners[[0, 1, 2]], corners[[0, 2, 3]]], 1)
    return Mesh(torch.stack([x, wall_height(x) + height], 1), face, grid)


def assemble(mesh: Mesh) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the matrices of diffusion and of transport by a flow that follows the wall."""
    corners = mesh.pos[mesh.face.T]
    opposite = corners.roll(1, 1) - corners.roll(2, 1)
    area = torch.linalg.det(opposite[:, :2]) / 2
    gradients = opposite.flip(2) * torch.tensor([-1, 1]) / (2 * area[:, None, None])

    x = corners[..., 0].mean(1)
    height = (corners[..., 1] - wall_height(corners[..., 0])).mean(1)
    slope = (wall_height(x + 1e-4) - wall_height(x - 1e-4)) / 2e-4
    speed = torch.tanh(height / FLOW_LAYER)
    velocity = torch.stack([speed, speed * slope], 1)

    diffusion = gradients @ gradients.mT
    transport = (gradients @ velocity[..., None]).mT.expand(-1, 3, -1) / 3
    rows = mesh.face.T[:, :, None].expand(-1, -1, 3)
    places = rows.flatten().numpy(), rows.mT.flatten().numpy()
    entries = ((part * area[:, None, None]).flatten().numpy() for part in (diffusion, transport))
    first, second = (sp.csr_array((part, places)) for part in entries)
    return first, second


def upwind(transport: sp.csr_array) -> sp.csr_array:
    """Add the least diffusion along each edge that keeps the transport free of oscillations."""
    excess = transport.maximum(transport.T).maximum(0)
    return transport - excess + sp.diags_array(excess.sum(1))


class Cases(NamedTuple):
    """Both kinds of input are [N, cases, INPUTS], and differ in where the wall's heat is known."""

    wall: Tensor  # Only at the wall, so a network has to carry it across the layer.
    everywhere: Tensor  # Each node knows the temperature of the wall below it.
    temperature: Tensor  # [N, cases]


def make_cases(mesh: Mesh, count: int, seed: int) -> Cases:
    generator = torch.Generator().manual_seed(seed)
    along, away = mesh.grid.T
    is_wall = away == 0
    waves = torch.sin(torch.pi * along[:, None] * torch.arange(1, WALL_WAVES + 1))
    amplitudes = torch.randn(WALL_WAVES, count, generator=generator).double()
    below = waves @ amplitudes
    wall_temperature = below * is_wall[:, None]
    share = torch.rand(count, generator=generator).double()

    diffusion, transport = assemble(mesh)
    transport = upwind(transport)
    free = (~is_wall & (along > 0)).numpy()  # The flow comes in at the temperature 0.
    temperature = wall_temperature.numpy().copy()
    for case, peclet in enumerate(10 ** np.interp(share, (0, 1), LOG_PECLET)):
        rows = (diffusion / peclet + transport)[free]
        temperature[free, case] = spsolve(rows[:, free], -rows @ temperature[:, case])

    of_nodes = [column[:, None] for column in (is_wall, 2 * along - 1, 2 * away - 1)]
    inputs = (
        torch.stack(torch.broadcast_tensors(known, 2 * share - 1, *of_nodes), 2).float()
        for known in (wall_temperature, below)
    )
    return Cases(*inputs, torch.from_numpy(temperature).float())

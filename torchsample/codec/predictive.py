"""Mode "best": RAHT from the root down, with each level predicted from what is decoded."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.progress import report
from .._jit.compile import Array
from .._jit.threads import run, spans
from . import arithmetic, features
from .arithmetic import Coder, code_integers
from .blocks import COLUMNS, EXACT, Job, code_blocks, make_block
from .features import TERMS, Planes
from .fitting import UNIT, Fit
from .octree import Level, levels, running_sums
from .voxels import Voxels

# Orthonormal, so that an error in these channels is the same error in RGB.
_AXES = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3.0], [2.0], [6.0]])
_STEP_SCALE = 1.25  # Makes a step give about the quality that it gives in the other modes.
# What a bit is worth, in squared steps, in a coefficient and in a weight.
_PRICE = 0.11
_WEIGHT_PRICE = 0.12
_PIECE = 8192  # The nodes in one call of a kernel.
_PREDICTION, _REFINEMENT = range(2)
_NO_EXAMPLES = np.zeros((0, COLUMNS))


class Tools(NamedTuple):
    """What the encoder uses. The benchmarks switch them off; any choice gives a valid stream."""

    parents: bool = True
    rate_distortion: bool = True
    graph: bool = True
    refinement: bool = True
    luma: bool = True
    chroma_rate: bool = True

    def usable(self, stage: int) -> Array:
        """Return a mask of the terms that the encoder may weigh at this stage."""
        mask = np.zeros(TERMS, bool)
        mask[features.FROM_PARENTS] = self.parents
        mask[features.FROM_GRAPH] = self.graph
        mask[features.FROM_LUMA] = self.luma
        return mask & (stage == _PREDICTION or self.refinement)


def _mix_channels(matrix: Array, rows: Array) -> Array:
    """Multiply by a 3 x 3 matrix in a fixed order, which a matrix product does not keep."""
    return np.stack([a * rows[0] + b * rows[1] + c * rows[2] for a, b, c in matrix])


def _count_terms(channel: int) -> int:
    """Count the terms that a channel has: each earlier channel adds three."""
    return features.FROM_LUMA.start + 3 * channel


def _pieces(count: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + _PIECE, count)) for start in range(0, count, _PIECE))


def _make_planes(parents: int, count: int) -> Planes:
    guess, wide, value, residual = np.zeros((4, 3, count))
    return Planes(guess, wide, value, residual, np.zeros((3, parents)))


def _refinement_terms(job: Job, channel: int, first: int, last: int) -> Array:
    terms = np.empty((last - first, TERMS))
    features.fill_refinement_terms(first, last, job.level, job.planes, channel, job.step, terms)
    return terms


class _Decoder:
    """The walk down the tree. The encoder takes the same one, and supplies the choices."""

    def __init__(self, coder: Coder, step: float) -> None:
        self.coder = coder
        self.step = step * _STEP_SCALE
        self.price = 0.0
        self.weights = np.zeros((2, 3, TERMS), np.int64)

    def truth(self, level: Level) -> Array:
        """Return the true means of a level's nodes, which only the encoder knows."""
        return np.zeros((3, 1))

    def choose_prediction(self, job: Job, channel: int) -> tuple[Array, bool]:
        """Return the change to the prediction's weights, and whether to send no coefficients."""
        return np.zeros(TERMS, np.int64), False

    def choose_refinement(self, job: Job, channel: int) -> Array:
        """Return the change to the refinement's weights."""
        return np.zeros(TERMS, np.int64)

    def _code_flag(self, flag: bool) -> bool:
        values = np.array([flag], np.int64)
        code_integers(self.coder, values)
        return bool(values[0])

    def _code_weights(self, stage: int, channel: int, change: Array) -> Array:
        """Code a change to the weights, if there is one, and return the new weights."""
        if self._code_flag(bool(change.any())):
            code_integers(self.coder, change[: _count_terms(channel)])
            self.weights[stage, channel] += change
        return self.weights[stage, channel] * UNIT

    def _code_channel(self, job: Job, channel: int) -> None:
        change, silent = self.choose_prediction(job, channel)
        weights = self._code_weights(_PREDICTION, channel, change)
        silent = self._code_flag(silent)
        block = make_block()
        for first, last in _pieces(len(job.parents.voxels)):
            code_blocks(first, last, job, channel, weights, silent, self.coder, block, _NO_EXAMPLES)

    def _refine_channel(self, job: Job, channel: int) -> None:
        change = self.choose_refinement(job, channel)
        weights = self._code_weights(_REFINEMENT, channel, change)
        if not weights.any():
            return
        refined = job.planes.value[channel].copy()

        def refine(first: int, last: int) -> None:
            terms = _refinement_terms(job, channel, first, last)
            features.add_weighted(terms, weights, refined[first:last])

        run(refine, list(_pieces(len(refined))))
        job.planes.value[channel] = refined

    def walk(self, voxels: Voxels) -> Array:
        """Code the cloud's mean and then every level, and return the decoded colours."""
        tree = levels(voxels)
        parents = next(tree)
        above = _make_planes(1, 1)
        unit = self.step / math.sqrt(len(voxels.keys))
        mean = np.round(self.truth(parents)[:, 0] / unit).astype(np.int64)
        code_integers(self.coder, mean)
        above.value[:, 0] = mean * unit
        for level in tree:
            count = len(level.voxels)
            blocks = len(parents.voxels)
            symbols = np.zeros((3, count), np.int64)
            planes = _make_planes(blocks, count)
            run(features.interpolate, spans(blocks), parents, level, above.value, planes)
            planes.value[:] = planes.guess
            truth = self.truth(level)
            job = Job(parents, level, above, planes, symbols, truth, self.step, self.price)
            for channel in range(3):
                report("colours", count * (1 + channel) / (4 * len(voxels.keys)))
                self._code_channel(job, channel)
                self._refine_channel(job, channel)
            self.keep(job)
            parents = level
            above = planes
        report("colours", 1.0)
        return _mix_channels(_AXES.T, above.value).T

    def keep(self, job: Job) -> None:
        """Take note of a level that is done."""


class _Encoder(_Decoder):
    def __init__(self, rgb: Array, step: float, tools: Tools) -> None:
        room = np.zeros(32 * len(rgb) + 65536, np.uint8)
        super().__init__(arithmetic.make_coder(arithmetic.ENCODE, room), step)
        self.tools = tools
        self.price = _PRICE if tools.rate_distortion else 0.0
        self.symbols: list[Array] = []
        self._sums = running_sums(_mix_channels(_AXES, rgb.T).T)

    def truth(self, level: Level) -> Array:
        totals = np.diff(self._sums.take(level.starts, 0), axis=0)
        return np.ascontiguousarray(totals.T / level.voxels)

    def _choose_change(self, fit: Fit, stage: int, channel: int) -> Array:
        usable = self.tools.usable(stage)
        usable[_count_terms(channel) :] = False
        price = _WEIGHT_PRICE * self.step**2
        return fit.choose_change(self.weights[stage, channel], usable, price, stage == _PREDICTION)

    def choose_prediction(self, job: Job, channel: int) -> tuple[Array, bool]:
        """Rehearse the level with the weights of the one above, and fit to what that saw."""
        coder = arithmetic.make_rehearsal(self.coder)
        weights = self.weights[_PREDICTION, channel] * UNIT
        fit = Fit()
        saved = 0.0
        blocks = job.level.blocks
        for first, last in _pieces(len(job.parents.voxels)):
            examples = np.zeros((blocks[last] - blocks[first], COLUMNS))
            saved += code_blocks(
                first, last, job, channel, weights, False, coder, make_block(), examples
            )
            fit.add(examples[:, :TERMS], examples[:, EXACT])
        job.planes.value[channel] = job.planes.guess[channel]  # Undo the rehearsal.
        silent = self.tools.chroma_rate and channel > 0 and saved < 0
        return self._choose_change(fit, _PREDICTION, channel), silent

    def choose_refinement(self, job: Job, channel: int) -> Array:
        fit = Fit()
        error = job.truth[channel] - job.planes.value[channel]
        for first, last in _pieces(len(error)):
            root = np.sqrt(job.level.voxels[first:last])
            terms = _refinement_terms(job, channel, first, last)
            fit.add(terms * root[:, None], error[first:last] * root)
        return self._choose_change(fit, _REFINEMENT, channel)

    def keep(self, job: Job) -> None:
        coefficients = np.delete(job.symbols, job.level.blocks[:-1], 1)  # A first row has none.
        self.symbols.append(coefficients.astype(np.int32))


def encode(
    voxels: Voxels, rgb: Array, step: float, tools: Tools | None = None
) -> tuple[bytes, Array, list[Array]]:
    """Return the payload, the colours that it decodes to, and each level's coefficients."""
    encoder = _Encoder(rgb, step, tools or Tools())
    decoded = encoder.walk(voxels)
    return arithmetic.finish(encoder.coder), decoded, encoder.symbols


def decode(voxels: Voxels, payload: bytes, step: float) -> Array:
    data = np.frombuffer(payload, np.uint8).copy()
    coder = arithmetic.make_coder(arithmetic.DECODE, data)
    return _Decoder(coder, step).walk(voxels)

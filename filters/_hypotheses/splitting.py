"""Splitting a prediction across which the sensor curves, so that mirror images stay apart.

The piece that is likeliest given the reading is split first. So the pieces grow fine only where
the posterior is.
"""

import math

from ssm.core.algebra.linalg import cholesky, multiply, scale
from ssm.core.algebra.space import minus, minus_rows, plus
from ssm.core.native import Entry, Indices, Matrix, Struct, call, kernel

from .._gaussian.mixture import GaussianMixture, extend, put, take
from .._gaussian.observation import Observation
from .._gaussian.transform import Transform

CURVED = 0.1
"""A piece is split if its probability times Ω / R exceeds this. Ω is what curvature adds to R."""
NARROWING = 0.55
STRIDE = math.sqrt(3.0 * (1.0 - NARROWING**2))
"""N(0, 1) ≈ ⅔ N(0, s²) + ⅙ N(±d, s²), which has the same moments up to the fifth."""
TAIL = 0.002
"""The weight that the whole prediction keeps, since the pieces' tails are too light."""
UNLIKELY = 1e-3
"""A piece with less than this share of the posterior is left as it is."""
_REACH = math.sqrt(3.0)


class Pieces(Struct):
    """The job of `split`: from one Gaussian, which has this `share` of its mode, to several."""

    gaussians: GaussianMixture
    share: float = 1.0


class Splitter(Struct):
    """It probes `sensing` itself, at m ± √3 rootₖ, since an integrator need not see curvature."""

    sensing: Transform
    observation: Observation
    spare: int
    """The most pieces for each mode. A Gaussian gets its share of them."""
    blind: bool
    """Set for an integrator whose Ω says nothing."""
    mean: Matrix
    cov: Matrix
    root: Matrix
    moves: Matrix
    centre: Matrix
    offsets: Matrix
    residual: Matrix
    variances: Matrix
    direction: Matrix
    stride: Matrix
    masses: Matrix
    scores: Matrix
    channels: Indices
    curvatures: Matrix
    """For each piece: the reading's log likelihood, the channel that curves most, and its Ω / R."""


def new_splitter(sensing: Transform, observation: Observation, blind: bool, spare: int) -> Splitter:
    most = spare + 1
    size, channels = len(sensing.mean.vector), len(sensing.centre.vector)
    return Splitter(
        sensing=sensing,
        observation=observation,
        spare=spare,
        blind=blind,
        mean=Matrix(1, size),
        cov=Matrix(size, size),
        root=Matrix(size, size),
        moves=Matrix(2 * size + 1, size),
        centre=Matrix(1, channels),
        offsets=Matrix(2 * size + 1, channels),
        residual=Matrix(1, channels),
        variances=Matrix(1, channels),
        direction=Matrix(1, size),
        stride=Matrix(1, size),
        masses=Matrix(1, most),
        scores=Matrix(1, most),
        channels=Indices(1, most),
        curvatures=Matrix(1, most),
    )


@kernel
def _probe(splitter: Splitter, along: int) -> None:
    """The offsets of h at ±√3 (rootₖ + root_along), in rows 2k + 1 and 2k + 2. −1 is no row."""
    sensing, root, moves = splitter.sensing, splitter.root, splitter.moves
    for k in range(root.rows):
        for j in range(root.rows):
            move = _REACH * (root[k, j] + (root[along, j] if along >= 0 and along != k else 0.0))
            moves[2 * k + 1, j], moves[2 * k + 2, j] = move, -move
    plus(sensing.inputs, splitter.mean, moves, sensing.evaluation.states)
    call(sensing.function, sensing.evaluation)
    for j in range(splitter.centre.cols):
        splitter.centre[j] = sensing.evaluation.values[0, j]
    minus_rows(sensing.outputs, sensing.evaluation.values, splitter.centre, splitter.offsets)


@kernel
def _of_channel(values: Matrix, row: int, observation: Observation, i: int) -> float:
    base = values[row, observation.reference] if observation.reference >= 0 else 0.0
    return values[row, observation.channels[i]] - base


@kernel
def _differences(splitter: Splitter, k: int, i: int) -> tuple[float, float]:
    """The first and second derivative of channel i along the probe's axis k."""
    ahead = _of_channel(splitter.offsets, 2 * k + 1, splitter.observation, i)
    behind = _of_channel(splitter.offsets, 2 * k + 2, splitter.observation, i)
    return (ahead - behind) / (2.0 * _REACH), (ahead + behind) / _REACH**2


@kernel
def _load(splitter: Splitter, pieces: GaussianMixture, p: int) -> None:
    take(pieces, p, splitter.mean, splitter.cov)
    cholesky(splitter.cov, splitter.root)
    _probe(splitter, -1)


@kernel
def _assess(splitter: Splitter, pieces: GaussianMixture, p: int) -> None:
    """To second order, E h = h + ½ Σ h″ and Var h = Σ h′² + Ω, with Ω = ½ Σ h″².

    The score only steers the splitting. It takes each channel alone, and allows it to be wrong.
    """
    observation, residual, worst = splitter.observation, splitter.residual, 0.0
    _load(splitter, pieces, p)
    splitter.scores[p], residual.cols = 0.0, observation.channels.cols
    for i in range(residual.cols):
        level, linear, curved = _of_channel(splitter.centre, 0, observation, i), 0.0, 0.0
        for k in range(splitter.root.rows):
            slope, bend = _differences(splitter, k, i)
            level, linear, curved = level + bend / 2.0, linear + slope**2, curved + bend**2 / 2.0
        noise = observation.noise[i, i] + 1e-12 * linear + 1e-24 * level**2 + 1e-300
        residual[i], splitter.variances[i] = level, linear + curved + noise
        if curved > worst * noise:
            splitter.channels[p], worst = i, curved / noise
    splitter.curvatures[p] = worst
    minus(observation.space, observation.reading, residual, residual)
    for i in range(residual.cols):
        deviation = math.sqrt(splitter.variances[i])
        core = math.exp(-0.5 * (residual[i] / deviation) ** 2) / deviation
        splitter.scores[p] += math.log(core + 0.01 / (deviation + abs(residual[i])))


@kernel
def _find_stride(splitter: Splitter, pieces: GaussianMixture, p: int) -> None:
    """One deviation along the row of the whitened Hessian that has the largest diagonal."""
    i, direction, along, length = splitter.channels[p], splitter.direction, 0, 0.0
    _load(splitter, pieces, p)
    for k in range(direction.cols):
        direction[k] = _differences(splitter, k, i)[1]
        along = k if abs(direction[k]) > abs(direction[along]) else along
    _probe(splitter, along)
    for k in range(direction.cols):
        if k != along:
            direction[k] = (_differences(splitter, k, i)[1] - direction[k] - direction[along]) / 2.0
        length = math.hypot(length, direction[k])
    scale(direction, 1.0 / length, direction)
    multiply(direction, splitter.root, splitter.stride)


@kernel
def _divide(splitter: Splitter, pieces: GaussianMixture, p: int) -> None:
    """With the stride v: P ← P − (1 − s²) v vᵀ, about m and m ⊞ ±d v."""
    _find_stride(splitter, pieces, p)
    stride, cov, weight = splitter.stride, splitter.cov, pieces.weights[p]
    for i in range(cov.rows):
        for j in range(cov.rows):
            cov[i, j] -= (1.0 - NARROWING**2) * stride[i] * stride[j]
    put(pieces, p, splitter.mean, cov)
    pieces.weights[p] = weight * 2.0 / 3.0
    for side in (-STRIDE, STRIDE):
        scale(stride, side, pieces.offset)
        plus(pieces.space, splitter.mean, pieces.offset, pieces.point)
        put(pieces, extend(pieces, weight / 6.0, 0, 0), pieces.point, cov)
    for piece in (p, pieces.count - 2, pieces.count - 1):
        _assess(splitter, pieces, piece)


@kernel
def _next_piece(splitter: Splitter, pieces: GaussianMixture, share: float) -> int:
    """The likeliest of the pieces worth splitting, with some favour for the most curved; or −1."""
    scores, masses, top, total = splitter.scores, splitter.masses, -math.inf, 0.0
    for p in range(pieces.count):
        top = max(top, scores[p])
    for p in range(pieces.count):
        masses[p] = pieces.weights[p] * math.exp(scores[p] - top)
        total += masses[p]
    chosen, best = -1, 0.0
    for p in range(pieces.count):
        chance, curvature = masses[p] / total, splitter.curvatures[p]
        merit = chance * math.sqrt(math.sqrt(curvature))
        if merit > best and chance > UNLIKELY and share * chance * curvature > CURVED:
            chosen, best = p, merit
    return chosen


@Entry
def split(splitter: Splitter, job: Pieces) -> None:
    """The observation must be that of the one Gaussian given."""
    observation, pieces, curved = splitter.observation, job.gaussians, splitter.blind
    for i in range(observation.channels.cols):
        curved |= job.share * observation.joint.rest[i, i] > 0.5 * CURVED * observation.noise[i, i]
    budget = int(job.share * splitter.spare)
    if budget < 4 or not curved:
        return
    _assess(splitter, pieces, 0)
    p = _next_piece(splitter, pieces, job.share)
    if p >= 0:
        whole, pieces.weights[0] = extend(pieces, TAIL, 0, 0), 1.0 - TAIL
        put(pieces, whole, splitter.mean, splitter.cov)
        splitter.scores[whole], splitter.curvatures[whole] = -math.inf, 0.0
    while p >= 0 and pieces.count + 2 <= budget:
        _divide(splitter, pieces, p)
        p = _next_piece(splitter, pieces, job.share)

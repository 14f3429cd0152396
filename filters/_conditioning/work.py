"""One measurement update's workspace, and the two operations that every update is made of."""

from ssm.core.algebra.linalg import copy, log_normalizer, wrap
from ssm.core.native import (
    LANES,
    Entry,
    Hook,
    Indices,
    Matrix,
    Struct,
    kernel,
    load,
    splat,
    sum_of,
)
from ssm.filters._conditioning.joint import Joint, condition_cov, condition_mean, new_joint
from ssm.filters._integrators.transform import Transform, expect

LEARNED_LIMIT = 8


class Work(Struct):
    """The job of an update's hooks. All is over the channels in use, listed in `channels`.

    An update reads `joint`, `noise` and `memory`. It sets the posterior `mean` and `cov`, usually
    by choosing `effective` noise and `weights` and calling `condition`; then the diagnostics; and
    `next_memory`, which the driver adopts only when the whole step has succeeded.
    """

    sensing: Transform
    is_angle: Indices
    channels: Indices
    reference: int = -1
    """For a sensor with a common offset, the channel that all others are taken against."""
    reading: Matrix
    noise: Matrix
    noise_version: int = 0
    """Changes whenever `channels` or `noise` do, so that updates can keep what they derive."""
    spread: Matrix
    joint: Joint
    condition: Hook
    effective: Matrix
    tied: Matrix
    """1 for each channel that keeps its correlations."""
    mean: Matrix
    cov: Matrix
    misfit: Matrix
    scatter: Matrix
    scatter_weights: Matrix
    ratios: Matrix
    weights: Matrix
    outliers: Matrix
    faults: Matrix
    """Each source's fault probability, then each one's E o², which the smoother needs."""
    learned: Matrix
    memory: Matrix
    next_memory: Matrix
    iterations: int = 0
    converged: bool = True
    explained: bool = False
    """Set when a few faulty sources account for the reading, which rules out a lock-out."""
    log_likelihood: float = 0.0
    nis: float = 0.0


def new_work(sensing: Transform, width: int, sources: int) -> Work:
    """Allocate for readings of at most `width` channels."""
    points, size = sensing.unit.array.shape
    channels = len(sensing.centre.vector)
    angles = set(sensing.angles.vector)
    return Work(
        sensing=sensing,
        is_angle=Indices.of([int(channel in angles) for channel in range(channels)]),
        channels=Indices(1, width),
        reading=Matrix(1, width),
        noise=Matrix(width, width),
        spread=Matrix(points, width),
        joint=new_joint(size, width, points),
        condition=Hook.to(_condition),
        effective=Matrix(width, width),
        tied=Matrix(1, width),
        mean=Matrix(1, size),
        cov=Matrix(size, size),
        misfit=Matrix(1, width),
        scatter=Matrix(width, points + 1),
        scatter_weights=Matrix.of([1.0, *sensing.weights.vector]),
        ratios=Matrix(1, width),
        weights=Matrix(1, width),
        outliers=Matrix(1, width),
        faults=Matrix(1, 2 * sources),
        learned=Matrix(1, LEARNED_LIMIT),
        memory=Matrix(LEARNED_LIMIT, max(sources, LEARNED_LIMIT)),
        next_memory=Matrix(LEARNED_LIMIT, max(sources, LEARNED_LIMIT)),
    )


@kernel
def select(work: Work, residual: Matrix) -> None:
    """Cut the sensor's moments down to the channels in use, and set residual = y − E h."""
    centre, full, spread = work.sensing.centre, work.sensing.spread, work.spread
    count, reference = work.channels.cols, work.reference
    for i in range(count):
        channel = work.channels[i]
        gap = work.reading[i] - (centre[channel] - (centre[reference] if reference >= 0 else 0.0))
        residual[i] = wrap(gap) if work.is_angle[channel] else gap
    residual.cols = count
    if count == full.cols:
        copy(full, spread)
        return
    for row in range(full.rows):
        base = full[row, reference] if reference >= 0 else 0.0
        for i in range(count):
            spread[row, i] = full[row, work.channels[i]] - base
    spread.rows, spread.cols = full.rows, count


@Entry
def _condition(settings: Struct, work: Work) -> None:
    """The Kalman update under the `effective` noise, always from the same prediction."""
    condition_mean(work.joint, work.effective, work.weights, work.mean)
    condition_cov(work.joint, work.effective, work.cov)
    work.nis = work.joint.nis


@kernel
def score(work: Work) -> None:
    """ln N(e; 0, U + the effective noise), after `condition`."""
    work.log_likelihood = -0.5 * work.nis - log_normalizer(work.joint.factor)


@kernel
def weighted_square(rows: Matrix, i: int, weights: Matrix) -> float:
    """Σₚ wₚ rows[i, p]². The padding of both must be zero."""
    total = splat(0.0)
    for p in range(0, rows.cols, LANES):
        total += load(weights, 0, p) * load(rows, i, p) * load(rows, i, p)
    return sum_of(total)


@Entry
def measure_scatter(settings: Struct, work: Work) -> None:
    """W = E[(y − h)(y − h)ᵀ] under the posterior, and the `ratios` rᵢ = Wᵢᵢ / Rᵢᵢ.

    W is kept as F diag(w) Fᵀ, where the columns of F, `scatter`, are y − E h and the δₚ.
    """
    expect(work.sensing, work.mean, work.cov)
    select(work, work.misfit)
    scatter, spread, count = work.scatter, work.spread, work.channels.cols
    for i in range(count):
        scatter[i, 0] = work.misfit[i]
        for p in range(spread.rows):
            scatter[i, p + 1] = spread[p, i]
    scatter.rows = work.ratios.cols = count
    for i in range(count):
        work.ratios[i] = weighted_square(scatter, i, work.scatter_weights) / work.noise[i, i]

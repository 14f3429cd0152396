"""How far a reading lies from a posterior: what the iterated updates weigh channels by."""

from ssm.core.algebra.linalg import transpose
from ssm.core.algebra.space import minus
from ssm.core.native import LANES, Entry, Matrix, Struct, kernel, load, splat, store, sum_of

from .decisions import UpdateStep
from .observation import Projection, project
from .transform import expect


class Scatter(Struct):
    """W = E[(y − h)(y − h)ᵀ] = F diag(w) Fᵀ, and the `ratios` rᵢ = Wᵢᵢ / Rᵢᵢ.

    The columns of F, `factor`, are the `misfit` y ⊟ E h and then the integrator's δₚ.
    """

    projection: Projection
    misfit: Matrix
    factor: Matrix
    weights: Matrix
    ratios: Matrix


def new_scatter(projection: Projection, width: int) -> Scatter:
    weights = [1.0, *projection.sensing.weights.vector]
    return Scatter(
        projection=projection,
        misfit=Matrix(1, width),
        factor=Matrix(width, len(weights)),
        weights=Matrix.of(weights),
        ratios=Matrix(1, width),
    )


@kernel
def weighted_square(rows: Matrix, i: int, weights: Matrix) -> float:
    """Σₚ wₚ rows[i, p]². The padding of both must be zero."""
    total = splat(0.0)
    for p in range(0, rows.cols, LANES):
        total += load(weights, 0, p) * load(rows, i, p) * load(rows, i, p)
    return sum_of(total)


@Entry
def measure_scatter(scatter: Scatter, step: UpdateStep) -> None:
    """Set the scatter of the step's observation under its posterior."""
    observation, factor, spread = step.observation, scatter.factor, scatter.projection.spread
    sensing = scatter.projection.sensing
    expect(sensing, step.posterior.mean, step.posterior.cov)
    count = scatter.ratios.cols = observation.channels.cols
    if count == sensing.spread.cols:  # As `project` does, but with no copy.
        spread = sensing.spread
        minus(observation.space, observation.reading, sensing.centre, scatter.misfit)
    else:
        project(scatter.projection, observation, scatter.misfit)
    for j in range(0, count, LANES):
        total = load(scatter.misfit, 0, j) * load(scatter.misfit, 0, j)
        for p in range(spread.rows):
            total += scatter.weights[p + 1] * load(spread, p, j) * load(spread, p, j)
        store(scatter.ratios, 0, j, total)
    for i in range(count):
        scatter.ratios[i] /= observation.noise[i, i]
        factor[i, 0] = scatter.misfit[i]
    transpose(spread, factor, 1)

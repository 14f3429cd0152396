"""How far a reading lies from a posterior: what the iterated updates weigh channels by."""

from ssm.core.native import LANES, Entry, Matrix, Struct, kernel, load, splat, sum_of

from .._integrators.transform import expect
from .observation import Projection, project
from .step import UpdateStep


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
    expect(scatter.projection.sensing, step.posterior.mean, step.posterior.cov)
    project(scatter.projection, observation, scatter.misfit)
    count = observation.channels.cols
    for i in range(count):
        factor[i, 0] = scatter.misfit[i]
        for p in range(spread.rows):
            factor[i, p + 1] = spread[p, i]
    factor.rows = scatter.ratios.cols = count
    for i in range(count):
        scatter.ratios[i] = weighted_square(factor, i, scatter.weights) / observation.noise[i, i]

"""What slow errors add to a smoothed sum: what they would add to one Gaussian on the same path.

Their backward pass needs the gains of a single Kalman filter, which an average of several is not.
"""

from ssm.core.algebra.linalg import add, copy
from ssm.core.native import Entry, Hook, Indices, Struct, call, kernel

from .._conditioning.step import UpdateStep
from .._loop.forward import Pipeline, new_pass
from .._loop.relinearize import Refit, correct_again
from .._loop.table import (
    Table,
    read_state,
)


class Shadow(Struct):
    """`predicts` and `carries` have each mode's hook. `refit` conditions about a row's state."""

    pipeline: Pipeline
    shown_modes: int
    predicts: Indices
    carries: Indices
    refit: Refit
    mode: int = 0


class Weighted(Struct):
    condition: Hook


@Entry
def condition_by_weight(weighted: Weighted, step: UpdateStep) -> None:
    """For an update with no replay of its own: a channel of weight w has the variance Rᵢᵢ / w."""
    noise, weights = step.decisions.noise, step.decisions.weights
    copy(step.observation.noise, noise)
    for i in range(noise.rows):
        noise[i, i] /= min(weights[i], 1.0) if weights[i] > 1e-100 else 1.0
    call(weighted.condition, step)


@kernel
def _likeliest_mode(count: int, table: Table) -> int:
    start, best = table.results.cols - count, 0
    for mode in range(count):
        if table.results[table.first, start + mode] > table.results[table.first, start + best]:
            best = mode
    return best


@Entry
def _predict(shadow: Shadow, table: Table) -> None:
    """Predict by the likeliest mode, but hold the mean at the smoothed one."""
    refit, forecast = shadow.refit, shadow.pipeline.forecast
    shadow.mode = _likeliest_mode(shadow.shown_modes, table)
    call(shadow.predicts[shadow.mode], forecast)
    read_state(table.results, table.first, refit.about, refit.around)
    add(refit.around, 1e-13, forecast.prediction.cov, refit.around)
    copy(refit.about, forecast.prediction.mean)


@Entry
def _condition(shadow: Shadow, step: UpdateStep) -> None:
    correct_again(shadow.refit, step)


@Entry
def _stay_on_path(shadow: Shadow, table: Table) -> None:
    copy(shadow.refit.about, shadow.pipeline.step.posterior.mean)


@Entry
def _carry(shadow: Shadow, step: UpdateStep) -> None:
    call(shadow.carries[shadow.mode], step)


def shadow_pass(shadow: Shadow) -> Hook:
    """Return the pass of one Gaussian along the smoothed path. It writes no result."""
    return new_pass(
        shadow.pipeline,
        predict=Hook.to(_predict, shadow),
        replay=Hook.to(_condition, shadow),
        record=Hook.to(_stay_on_path, shadow),
        consider=Hook.to(_carry, shadow),
    )

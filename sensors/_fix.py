"""A position from one reading, with no prior."""

from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import has_constants, reading_length
from ssm.core.support.checks import Array, as_array, as_vector, flattened

from ._anchored import require_anchors
from ._least_squares import Problem

FAULT_COST = 3.5**2
"""The χ² that leaving out an anchor must save."""
RIVAL_COST = 6.0
"""Another solution whose χ² is within this of the best makes the fix ambiguous."""
_BEAM, _SUSPECTS = 4, 8
_FRUITLESS = 4
"""The search ends once leaving out this many more anchors has not paid."""


class AmbiguousFixError(ValueError):
    """Several positions explain a reading equally well. `candidates` holds them, one a row."""

    def __init__(self, message: str, candidates: Any = ()) -> None:
        super().__init__(message)
        self.candidates: Array = np.asarray(candidates, dtype=np.float64)


class _Solution(NamedTuple):
    cost: float
    point: Array
    whitener: Array
    faulty: frozenset[int]


def first_fix(
    sensor: SensorModel,
    reading: ArrayLike,
    *,
    near: ArrayLike | None = None,
    into: Gaussian | None = None,
) -> Gaussian:
    """Find the position that explains one reading, leaving out the anchors that contradict it.

    Parameters
    ----------
    sensor : TDOA, Range, TOA, Pseudorange or Bearing
    reading : (m,) array_like
        NaN marks a missing channel.
    near : (dims,) array_like, optional
        A rough position. Among solutions that fit equally well, the nearest is taken.
    into : Gaussian, optional
        A prior of the whole state. The result is then this prior, with the fix in place of the
        components that the sensor reads.

    Returns
    -------
    Gaussian
        Of the position, followed for `Pseudorange` by the clock bias. The covariance is that of
        least squares, widened if the residuals are larger than the sensor's noise allows.

    Raises
    ------
    AmbiguousFixError
        If there is no one solution, as with anchors in one plane, and `near` is not given.
    """
    problem, hint = _pose(sensor, reading, near)
    reads = problem.reads
    if into is not None and not (isinstance(into, Gaussian) and len(into.mean) > max(reads)):
        raise ValueError(f"into must be a Gaussian that has the components {reads}, not {into!r}")
    starts = problem.starts(hint)
    fit = _leave_out_faults(problem, starts)
    points, costs = problem.solve(np.vstack([fit.point, starts]), fit.whitener, 200)
    order = np.argsort(costs)
    scale = max(1.0, costs.min() / max(len(fit.whitener) - len(fit.faulty) - problem.size, 1))
    rivals = points[order[costs[order] < costs.min() + RIVAL_COST * scale]]
    if hint is not None:
        rivals = rivals[[np.argmin(np.linalg.norm(rivals[:, : problem.dims] - hint, axis=1))]]
    slopes = fit.whitener @ problem.linearize(rivals[:1])[1][0] / np.sqrt(scale)
    information = slopes.T @ slopes
    distinct = rivals[:1]
    for rival in rivals[1:]:
        if (((distinct - rival) @ slopes.T) ** 2).sum(axis=1).min() > 1.0:
            distinct = np.vstack([distinct, rival])
    weakest = np.linalg.eigvalsh(information)[0]
    if hint is None and (len(distinct) > 1 or weakest < (100 * problem.extent) ** -2):
        candidates = distinct[:, : problem.dims]
        places = " and ".join(str(np.round(point, 3).tolist()) for point in candidates)
        raise AmbiguousFixError(
            f"reading does not settle the position: it fits {places}"
            f"{' equally well' if len(distinct) > 1 else ' and a whole range around it'}. "
            "Anchors in one plane or line cannot tell its two sides apart; "
            "pass near=, or give the sensor a height=",
            candidates,
        )
    floor = max((100 * problem.extent) ** -2 - weakest, 1e-14 * np.trace(information))
    cov = np.linalg.inv(information + floor * np.eye(problem.size))[: len(reads), : len(reads)]
    fix = Gaussian(rivals[0, : len(reads)], (cov + cov.T) / 2)
    return fix if into is None else _placed(fix, into, reads)


def _placed(fix: Gaussian, into: Gaussian, components: list[int]) -> Gaussian:
    mean, cov = into.mean.copy(), into.cov.copy()
    cov[components], cov[:, components] = 0, 0
    mean[components], cov[np.ix_(components, components)] = fix.mean, fix.cov
    return Gaussian(mean, cov)


def _pose(sensor: Any, reading: Any, near: Any) -> tuple[Problem, Array | None]:
    require_anchors(sensor)
    values = flattened(as_array(reading, "reading"), "reading")
    if len(values) != (channels := reading_length(sensor)):
        raise ValueError(f"reading has shape {values.shape}, but must have ({channels},)")
    if has_constants(sensor) and (sensor.biases, sensor.calibration) != (None, None):
        sensor = attrs.evolve(sensor, biases=None, calibration=None)  # One reading cannot tell.
    problem, hint = Problem(sensor, values), None if near is None else as_vector(near, "near")
    if hint is not None and len(hint) != problem.dims:
        raise ValueError(f"near has shape {hint.shape}, but must have ({problem.dims},)")
    if len(problem.present) < problem.size:
        raise ValueError(
            f"reading has {len(problem.present)} usable channels, but a fix needs {problem.size}"
        )
    return problem, hint


def _leave_out_faults(problem: Problem, starts: Array) -> _Solution:
    """Minimise χ² + FAULT_COST · (anchors left out), by a beam that omits one more each time."""
    whitener = problem.whitener()
    beam = _fit_all(problem, {frozenset(): (whitener, starts)})
    best = beam[0]
    # One equation must stay over, or any set of anchors would fit.
    for count in range(1, int(np.linalg.matrix_rank(problem.sources)) - problem.size):
        more = count - len(best.faulty)
        if best.cost <= FAULT_COST * more or more > _FRUITLESS:
            break
        trials = {}
        for fit in beam:
            for source, narrowed in _suspects(problem, fit):
                trials[fit.faulty | {source}] = (narrowed, np.vstack([fit.point, starts[:3]]))
        beam = _fit_all(problem, trials)[:_BEAM]
        if beam[0].cost + FAULT_COST * more < best.cost:
            best = beam[0]
    return best


def _suspects(problem: Problem, fit: _Solution) -> list[tuple[int, Array]]:
    """Return the sources that explain most of the misfit, each with the whitener that omits it."""
    effects = fit.whitener @ problem.sources
    lengths = np.linalg.norm(effects, axis=0)
    live = np.flatnonzero(lengths > 1e-9 * lengths.max())
    directions = effects[:, live] / lengths[live]
    savings = np.abs(directions.T @ fit.whitener @ problem.residuals(fit.point[None])[0])
    return [
        (int(live[j]), fit.whitener - np.outer(directions[:, j], directions[:, j] @ fit.whitener))
        for j in np.argsort(-savings)[:_SUSPECTS]
    ]


def _fit_all(
    problem: Problem, trials: dict[frozenset[int], tuple[Array, Array]]
) -> list[_Solution]:
    """Solve each trial from each of its starts, and sort the trials by their best."""
    whiteners, starts = (np.array(part) for part in zip(*trials.values(), strict=True))
    count = starts.shape[1]
    points, costs = problem.solve(starts.reshape(-1, problem.size), whiteners, 30)
    best = costs.reshape(-1, count).argmin(axis=1) + count * np.arange(len(trials))
    fits = map(_Solution, costs[best], points[best], whiteners, trials)
    return sorted(fits, key=lambda fit: fit.cost)

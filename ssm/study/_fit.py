"""Estimating a filter's parameters from a record, without ground truth."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.support.checks import Array, check_count
from ssm.core.support.dates import Time, Times
from ssm.core.support.values import Value
from ssm.filters import Filter, MixtureUpdate, StandardUpdate
from ssm.study._surface import REACH, Cost, Shape, axes_of, shape_at


@attrs.frozen(slots=False, kw_only=True)
class Fit(Value):
    """The result of `fit`.

    Attributes
    ----------
    parameters : dict of str to float
    standard_errors : dict of str to float
        From the likelihood's curvature, if the model is right. Infinite where the record does not
        determine the parameter, or puts it at a bound.
    relative_errors : dict of str to float
        Each standard error over the size of its parameter.
    filter : Filter
        Built from `parameters`.
    log_likelihood : float
    converged : bool
        Whether the search ended at a maximum that determines every parameter.
    message : str
        Why not, or else empty.
    """

    parameters: dict[str, float]
    relative_errors: dict[str, float]
    filter: Filter = attrs.field(repr=False)
    log_likelihood: float
    converged: bool
    message: str
    _errors: dict[str, float] | None = attrs.field(default=None, repr=False, eq=False)
    """None in a pickle from when all parameters were positive."""

    @property
    def standard_errors(self) -> dict[str, float]:
        """In the parameters' own units."""
        if self._errors is not None:
            return self._errors
        return {name: self.parameters[name] * e for name, e in self.relative_errors.items()}


def fit(
    build: Callable[..., Filter],
    guess: Mapping[str, float],
    prior: Gaussian,
    readings: ArrayLike | Sequence[Measurement],
    *,
    times: Times | None = None,
    start: Time | None = None,
    controls: ArrayLike | None = None,
    max_evaluations: int | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    contexts: ArrayLike | None = None,
    noises: ArrayLike | None = None,
) -> Fit:
    """Find the parameters under which a record is most likely.

    The search is Nelder-Mead. `MixtureUpdate` gives a marginal likelihood that outliers do not
    spoil, and stands in for the other built-in robust updates, which give none.
    `StandardUpdate`, which suits only a clean record, and your own updates are taken as they are.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a `Filter`.
    guess : mapping of str to float
        The parameters to estimate, and where to start.
    prior, readings, times, start, controls, contexts, noises
        As in `Filter.run`.
    max_evaluations : int, optional
        Runs of the filter that the search may take. By default 200 for each parameter.
    bounds : mapping of str to (low, high), optional
        The open interval that a parameter lies in; None is no bound, so ``(None, None)`` allows
        either sign. A parameter that is not listed is positive.

    Warns
    -----
    RuntimeWarning
        If it does not converge.
    """
    axes = axes_of(guess, bounds)
    first, free = np.array([axis.first for axis in axes]), np.array([axis.free for axis in axes])
    limit = 200 * len(first) if max_evaluations is None else max_evaluations
    check_count(limit, "max_evaluations")
    reach = np.where(free, REACH, math.log(REACH))
    rows: dict[str, Any] = {"controls": controls, "contexts": contexts, "noises": noises}

    def named(point: Array) -> dict[str, float]:
        return {
            name: axis.value(z) for name, axis, z in zip(guess, axes, point.tolist(), strict=True)
        }

    def misfit(point: Array) -> float:
        tracker = _with_likelihood(build(**named(point)))
        return -tracker.run(prior, readings, times=times, start=start, **rows).log_likelihood

    def cost(point: Array) -> float:
        try:
            return misfit(point) if (np.abs(point - first) < reach).all() else math.inf
        except (FilterError, ValueError):  # Values that the models refuse, or that break the run.
            return math.inf

    # Unguarded, since an error at the guess is a mistake in the arguments.
    if not math.isfinite(misfit(first)):
        raise ValueError("the record is impossible under guess; start from larger variances")
    # The steps for the curvature must span the small jumps that a mixture's pruning leaves.
    smooth = isinstance(_with_likelihood(build(**named(first))).update, StandardUpdate)
    best, shape, finished = _search(cost, first, free, limit, rise=0.5 if smooth else 25.0)
    parameters = named(best)
    slopes = [axis.slope(z) for axis, z in zip(axes, best.tolist(), strict=True)]
    errors = dict(zip(guess, (shape.errors * slopes).tolist(), strict=True))
    message = ""
    if not finished:
        message = f"the search was still moving after {limit} runs; raise max_evaluations"
    elif loose := [name for name, error in errors.items() if error == math.inf]:
        message = (
            f"the record does not determine {' and '.join(loose)}; "
            "fit fewer parameters, use a longer record, or try another guess"
        )
        for name, axis, slope in zip(guess, axes, slopes, strict=True):
            if name in loose and slope < 0.01 * axis.slope(axis.first):
                end = min(axis.low, axis.high, key=lambda end: abs(end - parameters[name]))
                message += f". {name} ran to its bound of {end:g}, which bounds= can move"
    if message:
        warnings.warn(f"fit did not converge: {message}", RuntimeWarning, stacklevel=2)
    return Fit(
        parameters=parameters,
        errors=errors,
        relative_errors={k: errors[k] / abs(v) if v else math.inf for k, v in parameters.items()},
        filter=build(**parameters),
        log_likelihood=-cost(best),
        converged=not message,
        message=message,
    )


def _search(
    cost: Cost, best: Array, free: Array, limit: int, rise: float
) -> tuple[Array, Shape, bool]:
    """Nelder-Mead and a step of Newton's, again while that shows the simplex to have stalled."""
    from scipy.optimize import minimize

    edges = np.eye(len(best))
    while True:
        simplex = np.vstack([best, best + edges])
        options: Any = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.05, "maxfev": limit}
        found = minimize(cost, best, method="Nelder-Mead", options=options)
        shape, limit = shape_at(cost, found.x, free, rise), limit - found.nfev
        if not found.success:
            return found.x, shape, False
        best = min((found.x + share * shape.step for share in (0.0, 1.0, 0.25)), key=cost)
        stalled = found.fun - cost(best) > 0.2 * rise
        if not stalled or limit <= 0:
            return best, shape, not stalled
        edges = shape.probes


def _with_likelihood(tracker: Any) -> Filter:
    if not isinstance(tracker, Filter):
        raise TypeError(f"build must return a Filter, not {type(tracker).__name__}")
    ours = type(tracker.update).__module__.startswith("ssm.")
    if ours and not isinstance(tracker.update, MixtureUpdate | StandardUpdate):
        return attrs.evolve(tracker, update=MixtureUpdate())
    return tracker

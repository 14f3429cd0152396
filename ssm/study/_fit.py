"""Estimating a filter's parameters from a record, without ground truth."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.spec.update import LikelihoodWitness, update_spec
from ssm.core.support.checks import Array, check_count, warn
from ssm.core.support.dates import Time, Times
from ssm.core.support.values import Value
from ssm.core.track import Track
from ssm.core.update import Likelihood
from ssm.filters import Filter, MixtureUpdate, StandardUpdate
from ssm.study._surface import REACH, Cost, Shape, axes_of, shape_at

MANY, NEARLY_ALL = 0.35, 0.85
"""Shares of the readings that are blamed: to search again, and to distrust the result."""
DECISIVE = 3.0
"""The log-likelihood by which the first search must beat the second."""
_WORST_FIRST: tuple[Likelihood, ...] = ("weighted", "borrowed", "own", "marginal")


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

    The search is Nelder-Mead. It needs an update with a `marginal` likelihood: `MixtureUpdate`,
    which outliers do not spoil, or `StandardUpdate`, which suits only a clean record. The first
    stands in for any update that only weighs channels, yours included.

    A search that ends by blaming many of the readings is made again from the plain filter's
    answer, since a tiny R with every reading an outlier is a maximum too.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a `Filter`.
    guess : mapping of str to float
        The parameters to estimate, and where to start.
    prior, readings, times, start, controls, contexts, noises
        As in `Filter.run`.
    max_evaluations : int, optional
        Runs of the filter that a search may take. By default 200 for each parameter.
    bounds : mapping of str to (low, high), optional
        The open interval that a parameter lies in; None is no bound, so ``(None, None)`` allows
        either sign. A parameter that is not listed is positive.

    Warns
    -----
    RuntimeWarning
        If it does not converge, or has to guess what your update's likelihood is.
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

    def run(point: Array, update: Any) -> Track:
        """With an `update`, that takes the place of the filter's own."""
        tracker = _built(build, named(point))
        tracker = tracker if update is None else attrs.evolve(tracker, update=update)
        return tracker.run(prior, readings, times=times, start=start, **rows)

    def cost_under(update: Any) -> Cost:
        def cost(point: Array) -> float:
            try:
                near = (np.abs(point - first) < reach).all()
                return -run(point, update).log_likelihood if near else math.inf
            except (FilterError, ValueError):  # Values that the models refuse, or that break a run.
                return math.inf

        return cost

    def maximum(update: Any) -> _Maximum:
        # Unguarded, since an error at the guess is a mistake in the arguments.
        if not math.isfinite((track := run(first, update)).log_likelihood):
            raise ValueError("the record is impossible under guess; start from larger variances")
        # The steps for the curvature must span the small jumps that a mixture's pruning leaves.
        cost, rise = cost_under(update), 25.0 if track.outliers.any() else 0.5
        found, plain = _search(cost, first, free, limit, rise), cost_under(StandardUpdate())
        if _blamed(run(found.point, update)) > MANY and math.isfinite(plain(first)):
            again = _search(cost, _search(plain, first, free, limit, 0.5).point, free, limit, rise)
            return again if cost(again.point) < cost(found.point) + DECISIVE else found
        return found

    def likelihood_at(point: Array) -> Likelihood:
        update = _built(build, named(point)).update
        if (marginal := update_spec(update).marginal) is not None:
            return "marginal" if marginal else "borrowed"
        run(point, witness := LikelihoodWitness(update))
        return next((kind for kind in _WORST_FIRST if kind in witness.kinds), "marginal")

    # A gate may let everything through at the guess, and show itself only where the search ends.
    kind, found, stand_in = likelihood_at(first), None, None
    if kind in ("marginal", "own"):
        found = maximum(None)
        kind = min(kind, likelihood_at(found.point), key=_WORST_FIRST.index)
    if not found or kind in ("borrowed", "weighted"):
        found = maximum(stand_in := MixtureUpdate())
    best, shape, finished = found
    _warn_of_likelihood(kind, _built(build, named(best)).update)
    track = run(best, stand_in)

    parameters = named(best)
    slopes = [axis.slope(z) for axis, z in zip(axes, best.tolist(), strict=True)]
    errors = dict(zip(guess, (shape.errors * slopes).tolist(), strict=True))
    message = ""
    if not finished:
        message = f"the search was still moving after {limit} runs; raise max_evaluations"
    elif (share := _blamed(track)) > NEARLY_ALL:
        message = (
            f"the best fit takes {share:.0%} of the readings for outliers, so its noise is that of "
            "a few; start from larger variances, or keep them from 0 with bounds="
        )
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
        log_likelihood=track.log_likelihood,
        converged=not message,
        message=message,
    )


class _Maximum(NamedTuple):
    point: Array
    shape: Shape
    finished: bool


def _search(cost: Cost, best: Array, free: Array, limit: int, rise: float) -> _Maximum:
    """Nelder-Mead and a step of Newton's, again while that shows the simplex to have stalled."""
    from scipy.optimize import minimize

    edges = np.eye(len(best))
    while True:
        simplex = np.vstack([best, best + edges])
        options: Any = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.05, "maxfev": limit}
        found = minimize(cost, best, method="Nelder-Mead", options=options)
        shape, limit = shape_at(cost, found.x, free, rise), limit - found.nfev
        if not found.success:
            return _Maximum(found.x, shape, False)
        best = min((found.x + share * shape.step for share in (0.0, 1.0, 0.25)), key=cost)
        stalled = found.fun - cost(best) > 0.2 * rise
        if not stalled or limit <= 0:
            return _Maximum(best, shape, not stalled)
        edges = shape.probes


def _built(build: Callable[..., Any], parameters: dict[str, float]) -> Filter:
    if not isinstance(tracker := build(**parameters), Filter):
        raise TypeError(f"build must return a Filter, not {type(tracker).__name__}")
    return tracker


def _blamed(track: Track) -> float:
    """Return the share of the readings that are taken for outliers."""
    return float(track.outliers.sum() / max((~track.missing).sum(), 1))


def _warn_of_likelihood(kind: Likelihood, update: Any) -> None:
    name = type(update).__name__
    advice = f"write class {name}(RobustUpdate, marginal=...) to say which it is"
    if kind == "weighted":
        warn(
            f"{name} weighs channels, so its likelihood seems not to be a marginal one, and would "
            f"reward a tiny R. MixtureUpdate's stands in; {advice}"
        )
    elif kind == "own":
        warn(
            f"the likelihood of {name} is taken for a marginal one. If it charges nothing for an "
            f"outlier, R comes out too small; {advice}"
        )

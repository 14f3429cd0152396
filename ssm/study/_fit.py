"""Estimating a filter's parameters from a record, without ground truth."""

import itertools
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
from ssm.core.support.checks import Array, as_number, check_count
from ssm.core.support.values import Value
from ssm.filters import Filter, MixtureUpdate, StandardUpdate

_REACH = math.log(1e12)
"""How far the search may go from the guess."""
_PROBE = 0.2
"""The step for the curvature: wide enough to span the small jumps that pruning leaves."""
_UNDETERMINED = math.log(10)
"""A standard error beyond this means that the record does not fix the parameter."""


@attrs.frozen(slots=False, kw_only=True)
class Fit(Value):
    """The result of `fit`.

    Attributes
    ----------
    parameters : dict of str to float
    relative_errors : dict of str to float
        The standard error of each one's logarithm, from the likelihood's curvature, if the model
        is right. Infinite where the record does not determine the parameter.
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


def fit(
    build: Callable[..., Filter],
    guess: Mapping[str, float],
    prior: Gaussian,
    readings: ArrayLike | Sequence[Measurement],
    *,
    times: ArrayLike | None = None,
    start: float | None = None,
    controls: ArrayLike | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Find the positive parameters under which a record is most likely.

    The search is Nelder-Mead on their logarithms. `MixtureUpdate` gives a marginal likelihood that
    outliers do not spoil, and stands in for the other built-in robust updates, which give none.
    `StandardUpdate`, which suits only a clean record, and your own updates are taken as they are.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a `Filter`.
    guess : mapping of str to float
        The parameters to estimate, and where to start.
    prior, readings, times, start, controls
        As in `Filter.run`.
    max_evaluations : int, optional
        Runs of the filter that the search may take. By default 200 for each parameter.

    Warns
    -----
    RuntimeWarning
        If it does not converge.
    """
    from scipy.optimize import minimize

    first = _logarithms(guess)
    limit = 200 * len(first) if max_evaluations is None else max_evaluations
    check_count(limit, "max_evaluations")

    def named(logs: Array) -> dict[str, float]:
        return dict(zip(guess, np.exp(logs).tolist(), strict=True))

    def misfit(logs: Array) -> float:
        tracker = _with_likelihood(build(**named(logs)))
        track = tracker.run(prior, readings, times=times, start=start, controls=controls)
        return -track.log_likelihood

    def cost(logs: Array) -> float:
        try:
            return misfit(logs) if np.abs(logs - first).max() < _REACH else math.inf
        except (FilterError, ValueError):  # Values that the models refuse, or that break the run.
            return math.inf

    # Unguarded, since an error at the guess is a mistake in the arguments.
    if not math.isfinite(misfit(first)):
        raise ValueError("the record is impossible under guess; start from larger variances")
    simplex = first + np.vstack([np.zeros(len(first)), np.eye(len(first))])
    options: Any = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.05, "maxfev": limit}
    found = minimize(cost, first, method="Nelder-Mead", options=options)
    errors = dict(zip(guess, _standard_errors(cost, found.x).tolist(), strict=True))
    message = ""
    if not found.success:
        message = f"the search was still moving after {limit} runs; raise max_evaluations"
    elif loose := [name for name, error in errors.items() if error == math.inf]:
        message = (
            f"the record does not determine {' and '.join(loose)}; "
            "fit fewer parameters, use a longer record, or try another guess"
        )
    if message:
        warnings.warn(f"fit did not converge: {message}", RuntimeWarning, stacklevel=2)
    return Fit(
        parameters=named(found.x),
        relative_errors=errors,
        filter=build(**named(found.x)),
        log_likelihood=-float(found.fun),
        converged=not message,
        message=message,
    )


def _logarithms(guess: Mapping[str, float]) -> Array:
    if not isinstance(guess, Mapping) or not guess:
        raise TypeError('guess must map names to starting values, like {"variance": 1.0}')
    for name, value in guess.items():
        if as_number(value, f"guess[{name!r}]") <= 0:
            raise ValueError(f"guess[{name!r}] must be positive, not {value}")
    return np.log(np.array(list(guess.values()), dtype=np.float64).ravel())


def _with_likelihood(tracker: Any) -> Filter:
    if not isinstance(tracker, Filter):
        raise TypeError(f"build must return a Filter, not {type(tracker).__name__}")
    ours = type(tracker.update).__module__.startswith("ssm.")
    if ours and not isinstance(tracker.update, MixtureUpdate | StandardUpdate):
        return attrs.evolve(tracker, update=MixtureUpdate())
    return tracker


def _standard_errors(cost: Callable[[Array], float], best: Array) -> Array:
    """Return √diag H⁻¹, with the Hessian H from central differences."""
    size, centre = len(best), cost(best)
    steps = _PROBE * np.eye(size)

    def bend(step: Array) -> float:
        rise = cost(best + step) + cost(best - step) - 2 * centre
        return rise / _PROBE**2

    hessian = np.diag([bend(step) for step in steps])
    for i, j in itertools.combinations(range(size), 2):
        hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])) / 4
    # Beside a refused value there is no curvature to measure.
    spreads, axes = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0.0))
    errors = np.sqrt(axes**2 @ (1 / spreads.clip(1e-4)))
    return np.where(errors < _UNDETERMINED, errors, np.inf)

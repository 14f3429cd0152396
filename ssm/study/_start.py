"""A prior for a record whose first readings may be its worst."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.slow import loadings
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.spec.sensor import anchors_of, nominal_covariance
from ssm.filters import Filter
from ssm.sensors import AmbiguousFixError, fixes
from ssm.study._calibrate import corrected

SHARES = (1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2)
"""How far into the record each later candidate is fixed."""
LOOSE, FIRM = 4.0, 0.25
"""Factors on a fix's variance. The first allows for its readings being used again. The second holds
the filter in place while all the readings lie."""
DECISIVE = 10.0
"""The log-likelihood that a fix must gain to make up for being late, and again for being firm."""
CALM = 0.02
"""If the filter flags no larger a share of the readings, the first fix stands."""


def find_start(
    tracker: Filter,
    into: Gaussian,
    readings: ArrayLike | SparseReadings,
    *,
    times: ArrayLike | None = None,
    near: ArrayLike | None = None,
) -> Gaussian:
    """Return the prior, of several fixes, from which the filter explains the readings best.

    One candidate is the first fix, and the others come from up to halfway through. So a start at
    which every reading lies in the same way loses to one from after the lies have ended.

    Parameters
    ----------
    tracker : Filter
        With a sensor that has anchors.
    into : Gaussian
        What is known without a fix, as in `first_fix`. It gives the velocity, for one.
    readings, times
        As in `Filter.run`: the first few seconds, or first few dozen rounds, of a record.
    near : array_like, optional
        As in `first_fix`.

    Raises
    ------
    ValueError
        If the readings never fix a position; `AmbiguousFixError` if they fit several.
    """
    sensor: Any = tracker.sensor
    readings = as_sparse(readings, len(nominal_covariance(sensor)))
    if tracker.slow_errors and (anchors := anchors_of(sensor)):  # They are noise to a single fix.
        slow = sum((loadings(e, len(anchors.points)) ** 2).sum(axis=0) for e in tracker.slow_errors)
        sensor = corrected(sensor, variance=np.asarray(slow)[:-1])
    candidates = _candidates(sensor, readings, near, into)
    plain = attrs.evolve(tracker, slow_errors=())
    if (first := next(candidates, None)) is None:
        raise ValueError("readings never have enough channels together to fix a position")

    def trial(fix: Gaussian, factor: float) -> tuple[float, float, Gaussian]:
        """Return the score, the share of readings that were flagged, and the prior."""
        prior = _scaled(fix, factor, into, sensor)
        try:
            track = plain.run(prior, readings, times=times)
        except FilterError:
            return -np.inf, 1.0, prior
        handicap = DECISIVE * ((fix is not first) + (factor == FIRM))
        return track.log_likelihood - handicap, track.outliers[~track.missing].mean(), prior

    trials = [trial(first, LOOSE)]
    if trials[0][1] > CALM:
        trials.append(trial(first, FIRM))
        trials += [trial(fix, factor) for fix in candidates for factor in (LOOSE, FIRM)]
    return max(trials, key=lambda each: each[0])[2]


def _candidates(
    sensor: Any, readings: SparseReadings, near: ArrayLike | None, into: Gaussian
) -> Iterator[Gaussian]:
    last = len(readings)
    for last, fix in itertools.islice(fixes(sensor, readings, near=near, into=into), 1):  # noqa: B007
        yield fix
    for first in (int(share * len(readings)) for share in SHARES):
        later = fixes(sensor, readings[first:], near=near, into=into) if first > last else ()
        with contextlib.suppress(AmbiguousFixError):
            for row, fix in itertools.islice(later, 1):
                last = first + row
                yield fix


def _scaled(fix: Gaussian, factor: float, into: Gaussian, sensor: Any) -> Gaussian:
    """A clock has moved on by the time of a later fix, so it keeps the doubt that `into` has."""
    fixed = np.flatnonzero((fix.cov != into.cov).any(axis=0) & (fix.mean != into.mean))
    anchors = anchors_of(sensor)
    clock = np.setdiff1d(fixed, anchors.position if anchors else ())
    cov = fix.cov.copy()
    cov[np.ix_(fixed, fixed)] *= factor
    cov[clock, clock] += into.cov[clock, clock]
    return Gaussian(fix.mean, cov)

"""Running a filter over a stretch of a log, with an aid or without."""

import functools
import math
from typing import Any, Self

import attrs
import numpy as np

from ssm import Gaussian, RobustUpdate, Track
from ssm.filters import StandardUpdate
from ssm.logs._grid import Grid
from ssm.logs._limits import MAX_FAULT_CELLS
from ssm.logs._navigation.aid import Aid
from ssm.logs._tracking.epochs import Index
from ssm.logs._tracking.plan import Plan
from ssm.logs._tracking.problem import Options, Problem
from ssm.logs._tracking.record import Record, evenly

MOST_ANCHORS = 24
"""Each anchor's slow error is a component of the state, whose cost grows with their cube."""
LARGEST = 24
"""The most components of an aided state, before any slow errors."""
WASTE = 0.1
"""The share by which thinning may add to the noise of satellites."""
RATE = 6.0
"""The most rows a second that trials use."""


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Course:
    """An aid holds a track for longer than slow errors last, so they cannot be left out of its
    gains. Either the filter `estimates` them, or they count as noise."""

    problem: Problem
    estimates: bool
    aid: Aid | None = None

    @property
    def record(self) -> Record:
        return self.problem.record

    def on(self, record: Record) -> Self:
        return attrs.evolve(self, problem=self.problem.on(record))

    def rows(self, first: int, last: int | None) -> Self:
        return self.on(self.record.rows(slice(first, last)))

    def at(self, **levels: float) -> Self:
        return attrs.evolve(self, problem=self.problem.at(**levels))

    def _steps(self) -> tuple[Grid, dict[str, Any]]:
        """Return the rows with blank ones between, so that no step is too long for the aid."""
        times, longest = self.record.times, self.aid.LONGEST if self.aid else math.inf
        gaps = np.diff(times)
        extra = (gaps / longest - 0.01).astype(int)
        row = np.repeat(np.arange(len(gaps)), extra)
        place = np.arange(len(row)) - np.searchsorted(row, row) + 1
        grid = Grid.of(times, times[row] + gaps[row] * place / (extra[row] + 1))
        return grid, {
            "readings": grid.padded(self.problem.readings()),
            "times": grid.times,
            "controls": self.aid.controls(grid.times) if self.aid else None,
        }

    def track(
        self,
        prior: Gaussian,
        *,
        honest: bool = False,
        smooth: bool = False,
        update: RobustUpdate | None = None,
    ) -> Track:
        """Only an `honest` covariance allows for the errors that are not estimated."""
        motion = self.aid.dynamics() if self.aid else None
        tracker, prior = self.problem.assemble(prior, Options(), motion, self.estimates)
        errors = tracker.slow_errors if honest else ()
        tracker = attrs.evolve(tracker, slow_errors=errors, update=update or tracker.update)
        grid, steps = self._steps()
        return (tracker.smooth if smooth else tracker.run)(prior, **steps)[~grid.regular]

    def smoothed(self, prior: Gaussian) -> Track:
        """Deciding the faults again takes several passes, which an IMU's large state cannot
        afford. Where estimates take up the small delays, it leaves out what the filter flags."""
        if not self.estimates or len(prior.mean) < LARGEST / 2:
            return self.track(prior, smooth=True)
        readings, flagged = self.record.readings, self.track(prior).outliers > 0.5
        readings = attrs.evolve(readings, values=np.where(flagged, np.nan, readings.values))
        sound = self.on(attrs.evolve(self.record, readings=readings))
        return sound.track(prior, smooth=True, update=StandardUpdate())

    @functools.cached_property
    def _read(self) -> Index:
        return np.flatnonzero(~np.isnan(self.record.readings.values).all(axis=1))

    @property
    def trial_share(self) -> float:
        seconds = np.diff(self.record.times[self._read]).clip(max=1.0).sum()
        return float(np.clip(RATE * seconds / max(len(self._read), 1), 1e-6, 1.0))

    def for_trials(self) -> Self:
        """Return the first row, and an even share of those with readings."""
        rows = np.union1d(self._read[evenly(len(self._read), self.trial_share)], 0)
        return self.on(self.record.rows(rows))


def course_of(plan: Plan, grid: Grid | None) -> Course:
    """The slow errors of satellites are mostly delays, whose sign an estimate would lose. Nor are
    those estimated for which there is no room."""
    record, noise = plan.problem.record, plan.problem.noise
    count, readings = len(record.anchors), record.readings
    estimates = not record.in_orbit and count <= MOST_ANCHORS
    estimates &= len(record.times) * (LARGEST + count) ** 2 < MAX_FAULT_CELLS / 2
    if record.in_orbit and noise.slow:
        # A reading every Δ has a noise density of σ² Δ + 2 τ s², so a short Δ adds only confidence.
        interval = noise.lifetime * min(1.0, 2 * WASTE * (noise.slow / noise.sigma) ** 2)
        rate = record.heard().max() / np.diff(record.times).clip(max=1.0).sum()
        kept = evenly(len(readings), 1 / (rate * interval))
        readings = attrs.evolve(readings, values=np.where(kept[:, None], readings.values, np.nan))
    record = attrs.evolve(record, readings=readings)
    if grid:
        record = record.rows(grid.before)
        record = attrs.evolve(record, times=grid.times, readings=grid.padded(readings))
    problem = attrs.evolve(plan.problem, images=1).at(leak=noise.leak if estimates else 1.0)
    return Course(problem=problem.on(record), estimates=estimates)

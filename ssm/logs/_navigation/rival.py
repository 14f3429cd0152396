"""The track without an aid, against which any aid must hold its own."""

from typing import NamedTuple

import numpy as np

from ssm import Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._navigation.course import Course
from ssm.logs._tracking.plan import Plan

BEATEN = 30.0
"""The log-likelihood by which a start, or an aid, must fall behind to be given up."""


class Rival(NamedTuple):
    plan: Plan
    course: Course
    track: Track

    @property
    def likelihoods(self) -> Array:
        return self.track.log_likelihoods

    def state(self, time: float) -> Gaussian:
        row, size = int(np.searchsorted(self.track.times, time)), len(self.plan.prior.mean)
        own = Gaussian(self.track.means[row, :size], self.track.covs[row, :size, :size])
        return own if row else self.plan.prior

    def images(self, course: Course) -> list[Gaussian]:
        """Return the state at which a course begins; and its mirror image, if that is open."""
        state, area = self.state(course.record.times[0]), self.plan.problem.area
        if area.mirror is None or not area.mirror.crossing:
            return [state]
        return area.mirror.both_sides(state, area.speed)

    def on(self, course: Course) -> Array:
        """Return the log-likelihoods for a course's own choice of rows."""
        start = self.state(course.record.times[0])
        return self.course.on(course.record).track(start).log_likelihoods


def rows_before_failure(gains: Array) -> int:
    """Return where the gains' sum last peaks before it first falls far. If it never does, all."""
    totals = np.r_[0.0, np.cumsum(gains)]
    lost = np.flatnonzero(np.maximum.accumulate(totals) - totals > BEATEN)
    return int(totals[: lost[0]].argmax()) if len(lost) else len(gains)

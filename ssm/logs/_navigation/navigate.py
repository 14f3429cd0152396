"""From a plan and its aiding to a track."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm import Track
from ssm.core.support.checks import Array
from ssm.logs._aiding.read import Imu, Odometry
from ssm.logs._navigation.aid import Aid
from ssm.logs._navigation.course import Course, course_of
from ssm.logs._navigation.fitting import fitted, liveliest
from ssm.logs._navigation.inertial import Inertial
from ssm.logs._navigation.legs import Leg, legs_of, spans_of
from ssm.logs._navigation.notes import notes_on
from ssm.logs._navigation.rival import BEATEN, Rival
from ssm.logs._navigation.wheels import Wheels
from ssm.logs._tracking.diagnostics import Code
from ssm.logs._tracking.follow import finished, grid_of, tracks_of
from ssm.logs._tracking.plan import Plan
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack


class Outcome(NamedTuple):
    """What came of one file."""

    file: Imu | Odometry
    course: Course
    legs: list[Leg]

    def merit(self) -> tuple[bool, float]:
        """Each fresh start hides a loss, and gains from its hindsight."""
        return bool(self.legs), sum(leg.gain - 2 * BEATEN for leg in self.legs)

    def share(self) -> float:
        """Of the rows that the aid covers, those in which it is followed."""
        covered = sum(end - first for first, end in spans_of(self.course))
        return sum(len(leg.track) for leg in self.legs) / covered


def navigate(
    plan: Plan,
    files: Sequence[Imu | Odometry],
    options: Options,
    *,
    smooth: bool = False,
    step: int | None = None,
    progress: bool = False,
) -> LogTrack:
    """Follow the aid that gains most. Where it fails, the rows are those that `follow` gives."""
    grid = grid_of(plan, step)
    (track,) = tracks_of(plan, options, grid, smooth=smooth, progress=progress, whole=True)
    plain = course_of(plan, grid)
    rival = Rival(plan, plain, plain.track(plan.prior, honest=True))
    outcomes = [_outcome(rival, file) for file in files]
    best = max(outcomes, key=Outcome.merit)
    said = list(notes_on(best.file, plan.log, best.course, best.legs))
    for other in (each for each in outcomes if each is not best):
        unused = Code.AID_UNUSED(other.file.source)
        said += [unused] if other.legs else notes_on(other.file, plan.log, other.course, [])
    plan, legs = plan.saying(*said), best.legs
    if not legs:
        return finished(plan, options, [track], grid)[0]
    if isinstance(best.file, Imu):
        plan, track = _through_the_mirror(plan, track)
    if smooth or options.update is not None:
        legs = [_again(best.course, leg, smooth=smooth, update=options.update) for leg in legs]
    track, attitudes = _spliced(track, best.course, legs)
    result = finished(plan, options, [track], grid)[0]
    return attrs.evolve(result, attitudes=attitudes[grid.regular] if grid else attitudes)


def _through_the_mirror(plan: Plan, track: Track) -> tuple[Plan, Track]:
    """An IMU feels a target cross the anchors' plane, so only the unaided rows keep to one side."""
    problem = plan.problem
    if (mirror := problem.area.mirror) is None or not mirror.crossing:
        return plan, track
    place, means, covs = slice(0, 2 * problem.record.dims, 2), track.means.copy(), track.covs.copy()
    means[:, place], covs[:, place, place] = mirror.folded(means[:, place], covs[:, place, place])
    said = tuple(each for each in plan.diagnostics if each.code not in (Code.SIDE, Code.MAY_CROSS))
    problem = attrs.evolve(problem, area=attrs.evolve(problem.area, mirror=None))
    plan = plan._replace(problem=problem, diagnostics=said)
    return plan, attrs.evolve(track, means=means, covs=covs)


def _again(course: Course, leg: Leg, **how: Any) -> Leg:
    part = course.rows(leg.first, leg.first + len(leg.track))
    return leg._replace(track=part.track(leg.prior, honest=True, **how))


def _outcome(rival: Rival, file: Imu | Odometry) -> Outcome:
    axes = rival.plan.problem.area.axes
    aid: Aid = Inertial.of(file, axes) if isinstance(file, Imu) else Wheels.of(file, axes)
    found = _followed(rival, file, aid)
    # The other unit may all but stop the turns, which suits a short stretch by chance.
    if found.course.aid and abs(found.course.aid.rate_factor) != 1 and found.share() < 0.5:
        return _followed(rival, file, attrs.evolve(aid, doubtful_unit=None))
    return found


def _followed(rival: Rival, file: Imu | Odometry, aid: Aid) -> Outcome:
    course = attrs.evolve(rival.course, aid=aid)
    if spans_of(course):
        trials = liveliest(course, rival.track)
        for ways in filter(None, map(aid.readings, (False, True))):
            fits = [fit.on(course.record) for fit in fitted(trials, ways, rival)]
            found = [Outcome(file, fit, list(legs_of(fit, rival))) for fit in fits]
            if any(each.legs for each in found):
                return max(found, key=Outcome.merit)
    return Outcome(file, course, [])


def _spliced(track: Track, course: Course, legs: list[Leg]) -> tuple[Track, Array]:
    """Return the track with the legs' rows in its own layout, and their attitudes."""
    aid, end = course.aid, 2 * course.record.dims
    assert aid is not None
    names = ("means", "covs", "outliers", "faults", "locked_out")
    new, attitudes = {n: getattr(track, n).copy() for n in names}, np.full((len(track), 4), np.nan)
    clock = len(aid.dynamics().names) + np.arange(len(track.names) - end)
    shown = np.r_[:end, clock]
    for leg in legs:
        own, rows = leg.track, slice(leg.first, leg.first + len(leg.track))
        new["means"][rows] = own.means[:, shown]
        new["covs"][rows] = own.covs[:, shown[:, None], shown]
        new["means"][rows, 1:end:2], attitudes[rows] = aid.velocities(own), aid.attitudes(own)
        new["locked_out"][rows], read = own.locked_out, ~own.missing.all(axis=1)
        for name in ("outliers", "faults"):
            new[name][rows][read] = getattr(own, name)[read]
    return attrs.evolve(track, **new), attitudes

"""Finding the heading, and the instrument's errors, with which a stretch begins."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ssm import FilterError, Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._line_search import EVIDENCE
from ssm.logs._navigation.aid import SETTLED, Aid, replaced
from ssm.logs._navigation.course import Course
from ssm.logs._navigation.rival import BEATEN, Rival, rows_before_failure

FIRST_ROWS, ROWS, MOST_ROWS = 100, 1000, 12_000
"""Starts are compared on ever more rows: at least the second number, unless one alone is left."""
LEAST_ROWS = 25
"""These are learned from even if the aid fails within them."""
PASSES, LOOSE = 3, 4.0
"""The most passes with hindsight, and a factor on the variance of what each learns, since the
readings are used again."""


def tried(course: Course, prior: Gaussian) -> Track | None:
    try:
        return course.track(prior)
    except FilterError:
        return None


def likelihood(course: Course, prior: Gaussian) -> float:
    track = tried(course, prior)
    return -math.inf if track is None else track.log_likelihood


def _priors(course: Course, aid: Aid, state: Gaussian) -> list[Gaussian]:
    """The unaided state's clock, if it has one, goes last."""
    end = 2 * course.record.dims
    motion, clock = Gaussian(state.mean[:end], state.cov[:end, :end]), state.cov[end:, end:]
    priors = []
    for own in aid.starts(motion, course.record.times[0]):
        cov = np.pad(own.cov, (0, len(clock)))
        cov[len(own.cov) :, len(own.cov) :] = clock
        priors.append(Gaussian(np.r_[own.mean, state.mean[end:]], cov))
    return priors


def best_start(course: Course, ways: Sequence[Aid], rival: Rival) -> tuple[Course, Gaussian]:
    """Return enough rows to show the heading, with the best of the `ways`; and their prior,
    with what hindsight adds to it."""
    starts = [
        (aid, prior)
        for aid in ways
        for state in rival.images(course)
        for prior in _priors(course, aid, state)
    ]
    rows, most = FIRST_ROWS, min(len(course.record.times), MOST_ROWS)
    while True:
        part = attrs.evolve(course.rows(0, rows), estimates=False)
        tracks = [tried(attrs.evolve(part, aid=aid.loosened()), prior) for aid, prior in starts]
        scores = np.array([-np.inf if t is None else t.log_likelihood for t in tracks])
        scores -= [EVIDENCE * (aid is not ways[0]) for aid, _ in starts]
        (aid, prior), track = starts[scores.argmax()], tracks[scores.argmax()]
        starts = [starts[i] for i in np.flatnonzero(scores >= scores.max() - BEATEN)]
        settled = track is not None and aid.heading_stds(track[-1:])[0] < SETTLED
        if rows >= most or (settled and (len(starts) == 1 or rows >= ROWS)):
            part = attrs.evolve(course.rows(0, max(rows, ROWS)), aid=aid)
            return _learned(part, prior, rival)
        rows *= 3


def _learned(course: Course, prior: Gaussian, rival: Rival) -> tuple[Course, Gaussian]:
    """Learn only from the rows before the aid fails. What they show may take it farther."""
    unaided, rows = rival.on(course), 0
    for _ in range(PASSES):
        if rows == len(unaided) or (sound := _sound_rows(course, prior, unaided)) <= rows:
            break
        rows, prior = sound, _with_hindsight(course.rows(0, sound), prior)
    return course.rows(0, rows), prior


def _sound_rows(course: Course, prior: Gaussian, unaided: Array) -> int:
    """Its noise is not known yet, so it has failed only if it does so at its loosest too."""
    assert course.aid is not None
    good = min(LEAST_ROWS, len(unaided))
    for aid in (course.aid.loosened(), course.aid.loosened("high")):
        if good < len(unaided) and (track := tried(attrs.evolve(course, aid=aid), prior)):
            good = max(good, rows_before_failure(track.log_likelihoods - unaided))
    return good


def _with_hindsight(course: Course, prior: Gaussian) -> Gaussian:
    """Return the prior with a part of what a first pass learns."""
    try:
        track = course.smoothed(prior)
    except FilterError:
        return prior
    size, scale = len(prior.mean), np.outer(prior.std, prior.std)
    learned, before = (np.linalg.inv(c / scale) for c in (track.covs[0, :size, :size], prior.cov))
    cov = LOOSE * np.linalg.inv(learned + (LOOSE - 1) * before) * scale
    return Gaussian(track.means[0, :size], (cov + cov.T) / 2)


def without_opening(course: Course) -> Course:
    """The first readings may be the worst, and the unaided track may not have settled."""
    return course.rows(min(len(course.record.times), ROWS) // 10, None)


def _carried_back(aid: Aid, later: Gaussian, start: float, stop: float) -> Gaussian:
    dynamics = aid.dynamics()
    times = np.linspace(start, stop, int((stop - start) / aid.LONGEST) + 2)
    size = len(dynamics.names)
    mean = later.mean[None, :size]
    for control in aid.controls(times)[:0:-1]:
        mean = dynamics.propagate(mean, times[0] - times[1], control)
    return Gaussian(mean[0], later.cov[:size, :size] + dynamics.process_noise(stop - start))


def opening_prior(course: Course, rival: Rival) -> Gaussian:
    """Find the state after the opening, and let the aid carry it back to the first row.

    The position so found competes with the unaided one.
    """
    aid = course.aid
    assert aid is not None
    part, later = best_start(without_opening(course), [aid], rival)
    early = _carried_back(aid, later, course.record.times[0], part.record.times[0])
    images = [_priors(course, aid, state)[0] for state in rival.images(course)]
    own = Gaussian(early.mean[aid.own], early.cov[np.ix_(aid.own, aid.own)])
    priors = [replaced(image, aid.own, own) for image in images]
    priors.append(replaced(images[0], np.arange(len(early.mean)), early))
    scores = [likelihood(course.rows(0, ROWS // 4), prior) for prior in priors]
    # Readings cannot tell mirror images apart, so a slight lead of either is chance.
    scores[-1] += BEATEN * (len(images) > 1)
    return priors[int(np.argmax(scores))]

"""Finding an aid's units, noise and lag from the readings, by maximum likelihood."""

import math
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from ssm import Gaussian, Track
from ssm.logs._line_search import EVIDENCE, line_search
from ssm.logs._navigation.aid import Aid
from ssm.logs._navigation.course import Course
from ssm.logs._navigation.legs import spans_of
from ssm.logs._navigation.rival import Rival
from ssm.logs._navigation.starts import FIRST_ROWS, ROWS, best_start, likelihood, without_opening

STRIDE, LEAK_STRIDE = 1.5, 0.4
"""The search's steps in the logarithm of a density, and of the slow errors that count as noise."""


def liveliest(course: Course, plain: Track) -> Course:
    """Return rows for trials that the aid covers, starting where the target goes farthest."""
    trials = without_opening(course.rows(*max(spans_of(course), key=np.ptp)).for_trials())
    rows = np.searchsorted(plain.times, trials.record.times)
    speeds = np.linalg.norm(plain.means[rows, 1:4:2], axis=1)
    totals = np.convolve(speeds, np.ones(min(ROWS, len(rows))), "valid")
    return trials.rows(int(totals.argmax()), None)


def fitted(course: Course, ways: Sequence[Aid], rival: Rival) -> Iterator[Course]:
    """Yield the course with the aid as it fits best before it fails.

    To fail soon may be the fault of the levels, so then a fit that goes on follows.
    """
    part, prior = best_start(course, ways, rival)
    yield _tuned(part, prior)
    if len(part.record.times) < min(FIRST_ROWS, len(course.record.times)):
        yield _tuned(part.on(course.rows(0, ROWS).record), prior)


def _movers(course: Course) -> dict[str, Callable[[float], Course]]:
    """Return, for each setting, the course that lies some steps along it."""
    aid, noise = course.aid, course.problem.noise
    assert aid is not None

    def level(name: str) -> Callable[[float], Course]:
        def moved(steps: float) -> Course:
            value = np.clip(aid.levels[name] * math.exp(STRIDE * steps), *aid.LEVELS[name][1:])
            return attrs.evolve(course, aid=attrs.evolve(aid, levels=aid.levels | {name: value}))

        return moved

    def lag(steps: float) -> Course:
        return attrs.evolve(course, aid=attrs.evolve(aid, lag=aid.lag + aid.LAG_STEP * steps))

    def leak(steps: float) -> Course:
        return course.at(leak=noise.leak * math.exp(LEAK_STRIDE * steps))

    movers = {name: level(name) for name in aid.levels} | {"lag": lag}
    # Slow errors that are estimated keep their size: fitted, they would swallow the delays.
    return {"leak": leak} | movers if noise.slow and not course.estimates else movers


def _tuned(course: Course, prior: Gaussian) -> Course:
    """The first settings matter most, and are searched again if the others have gained much."""
    best, names = likelihood(course, prior), list(_movers(course))
    searched: dict[str, float] = {}
    for name in (*names, *names[:-2]):
        if name in searched and best < searched[name] + 3 * EVIDENCE:
            continue
        move = _movers(course)[name]
        steps, best = line_search(lambda steps: likelihood(move(steps), prior), best, EVIDENCE)  # noqa: B023
        course, searched[name] = move(steps), best
    return course

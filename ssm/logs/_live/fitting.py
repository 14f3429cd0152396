"""Inferring the settings from recent rows, and having a filter ready at the last of them."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm.logs._live.tracker import Tracker
from ssm.logs._log import Log, rows_of
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.fitting import agility
from ssm.logs._tracking.follow import finished, tracks_of
from ssm.logs._tracking.geometry import JOURNEY, MARGIN
from ssm.logs._tracking.plan import Plan, plan_for
from ssm.logs._tracking.problem import Options

SETTLED = 10.0
"""Seconds of readings that it takes to doubt the anchors. Fewer often fit a mistake by chance."""
WARM_UP = 600
"""Epochs in which a new filter learns the anchors' faults."""
DASH = 0.1
"""The share of the array's radius that a manoeuvre may cover in one round of the anchors."""
HILLS = 300.0
"""Metres that a receiver of satellites may climb."""


class Fit(NamedTuple):
    tracker: Tracker
    diagnostics: tuple[Diagnostic, ...]


def first_fit(log: Log, settings: dict[str, Any], options: Options) -> Fit:
    """Return a filter that is about to see these rows."""
    plan = _plan(log, settings)
    return Fit(Tracker(plan, options, plan.prior, None), plan.diagnostics)


def refit(log: Log, settings: dict[str, Any], options: Options) -> Fit:
    """Return a filter that has seen these rows."""
    plan = _plan(log, settings)
    record, state, start, stepped = plan.problem.record, plan.prior, None, 0.0
    if (skipped := len(record.times) - WARM_UP) > 0:
        early = plan.problem.on(record.rows(slice(skipped)))
        track = early.tracker(considers=False).run(
            state, early.readings(), times=early.record.times
        )
        state, start, stepped = track[-1].state, float(track.times[-1]), plan.clock_steps[skipped]
        log = rows_of(log, plan.epochs.epoch >= skipped)
    ready = Tracker(plan, options, state, start, stepped)
    ready.run(log)
    return Fit(ready, plan.diagnostics)


def _plan(log: Log, settings: dict[str, Any]) -> Plan:
    """Return a plan with its track's doubts among its diagnostics."""
    plan = plan_for(log, survey=False, **settings)
    if np.ptp(log.times) >= SETTLED and (plan := _doubted(plan)).says(Code.FAR_OFF):
        mended = _doubted(plan_for(log, **settings))
        # Seen from part of the area, a blocked anchor and a misplaced one look alike.
        if mended.says(Code.MISTAKE_MENDED) and not mended.says(Code.FAR_OFF):
            plan = mended
    return _with_room(plan)


def _doubted(plan: Plan) -> Plan:
    said = finished(plan, Options(), tracks_of(plan, Options()), None)[1]
    return plan._replace(diagnostics=tuple(said))


def _with_room(plan: Plan) -> Plan:
    """Widen the area and the manoeuvres: the target has yet to show where and how it goes."""
    area, record = plan.problem.area, plan.problem.record
    least = [JOURNEY, JOURNEY, HILLS]
    if not record.in_orbit:
        least = [record.radius] * 2 + [max(np.ptp(record.places[:, -1]), record.radius / 2)]
    area = attrs.evolve(area, spread=np.maximum(MARGIN * area.spread, least[: record.dims]))
    problem = attrs.evolve(plan.problem, area=area)
    if problem.noise.agile:
        problem = problem.at(agile=max(problem.noise.agile, agility(record, DASH * record.radius)))
    return plan._replace(problem=problem)

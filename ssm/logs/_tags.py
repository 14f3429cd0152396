"""Tracking several tags, which tell each other about the anchors that they share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm import Gaussian
from ssm.core.errors import LogError
from ssm.core.support.checks import Array
from ssm.logs._grid import checked_step
from ssm.logs._log import Log
from ssm.logs._track_log import aiding, carry_out
from ssm.logs._tracking.diagnostics import Code
from ssm.logs._tracking.follow import biases_of, follow
from ssm.logs._tracking.plan import Plan, plan_for
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import shown
from ssm.study import Constants

TOLERANCE = 1.25
"""A tag keeps its own calibration if the shared one makes its residuals this many times as large.
Its own was fitted to them, so they always grow a little."""


def track_tags(logs: Mapping[str, Log], **settings: Any) -> dict[str, LogTrack]:
    """Track each log of `read_tags`, with the keywords of `track_log`.

    The anchors' own offsets are found from all the tags together. Each tag keeps its common offset,
    its scale and its noise. One that cannot be tracked is left out, with a warning in the others'
    notes; if none can be, the `LogError` of the longest is raised. `imu` and `odometry` may map
    tags to their own.
    """
    if not isinstance(logs, Mapping) or not logs:
        raise TypeError("logs must map at least one tag to its Log, as read_tags returns them")
    biases = biases_of(settings.pop("bias", 0.0), settings.pop("bias_time", 100.0))
    options = Options(settings.pop("update", None), settings.pop("recover", True), biases)
    how: dict[str, Any] = {
        "smooth": settings.pop("smooth", False),
        "step": checked_step(settings.pop("every", None)),
        "progress": settings.get("progress", False),
    }
    imu, odometry = settings.pop("imu", None), settings.pop("odometry", None)
    files = {
        tag: aiding(log, _own(imu, tag), _own(odometry, tag), biases) for tag, log in logs.items()
    }
    plans, errors = {}, {}
    for tag, log in logs.items():
        try:
            plans[tag] = plan_for(log, **settings)
        except LogError as error:
            errors[tag] = error
    if not plans:
        raise errors[max(errors, key=lambda tag: len(logs[tag].times))]
    lost = [str(Code.NO_TRACK(shown(tag), error=error)) for tag, error in errors.items()]
    plans |= _shared(plans)
    tracks = {tag: carry_out(plan, files[tag], options, **how) for tag, plan in plans.items()}
    return {tag: attrs.evolve(each, notes=(*each.notes, *lost)) for tag, each in tracks.items()}


def _inverse(cov: Array) -> Array:
    return np.asarray(np.linalg.pinv(cov, len(cov) * np.finfo(float).eps, hermitian=True))


def _own(aid: Any, tag: str) -> Any:
    return aid.get(tag) if isinstance(aid, Mapping) else aid


class _Evidence(NamedTuple):
    """What one tag's readings say of the offsets o: a likelihood exp(oᵀ pull − oᵀ information o/2).

    No tag can tell an offset of all the anchors from its own, so the greatest `variance` that its
    calibration leaves is the prior's, which is divided out so as to count only once.
    """

    constants: Constants
    variance: float
    information: Array
    pull: Array

    @classmethod
    def of(cls, constants: Constants) -> "_Evidence":
        own = constants.indices("offsets")
        cov = constants.cov[np.ix_(own, own)]
        precision, variance = _inverse(cov), float(np.linalg.eigvalsh(cov)[-1])
        information = precision - np.eye(len(cov)) / variance
        return cls(constants, variance, information, precision @ constants.values["offsets"])


def _shared(plans: dict[str, Plan]) -> dict[str, Plan]:
    """Return the plans of the tags that the others' readings help."""
    heard = {
        tag: _Evidence.of(found)
        for tag, plan in plans.items()
        if (found := plan.problem.constants) and np.any(found.stds["offsets"])
        # A tag that has moved an anchor is not speaking of the same ones.
        if plan.log.positions is not None and not plan.suspects
    }
    while len(heard) > 1:
        pooled = _pooled(plans, heard)
        growth = {tag: _misfit(plan) / _misfit(plans[tag]) for tag, plan in pooled.items()}
        if max(growth.values()) < TOLERANCE:
            return pooled
        worst = max(growth.values()) ** 0.5
        heard = {tag: heard[tag] for tag in heard if growth[tag] < max(TOLERANCE, worst)}
    return {}


def _pooled(plans: dict[str, Plan], heard: dict[str, _Evidence]) -> dict[str, Plan]:
    numbers: dict[str, int] = {}
    places = {
        tag: [numbers.setdefault(name, len(numbers)) for name in plans[tag].log.names]
        for tag in heard
    }
    information = np.eye(len(numbers)) / max(each.variance for each in heard.values())
    pull = np.zeros(len(numbers))
    for tag, each in heard.items():
        information[np.ix_(places[tag], places[tag])] += each.information
        pull[places[tag]] += each.pull
    cov = np.asarray(np.linalg.inv(information), np.float64)
    pooled = {}
    for tag, own in places.items():
        block = cov[np.ix_(own, own)]
        offsets = Gaussian((cov @ pull)[own], (block + block.T) / 2)
        plan, constants = plans[tag], heard[tag].constants.given("offsets", offsets)
        plan = plan._replace(problem=attrs.evolve(plan.problem, constants=constants))
        pooled[tag] = plan.saying(Code.POOLED(count=len(heard)))
    return pooled


def _misfit(plan: Plan) -> float:
    return float(np.nanmedian(np.abs(follow(plan).residuals))) + 1e-12

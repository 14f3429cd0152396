"""Turning the slow errors that a filter only allows for into components of its state."""

import math
from typing import Any

import attrs
import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.slow import loadings
from ssm.core.spec.sensor import anchors_of, has_constants
from ssm.core.support.checks import Array
from ssm.filters import Filter, Unscented
from ssm.models import GaussMarkov, RandomWalk, StackedDynamics
from ssm.sensors import Calibrated


def augment(tracker: Filter, prior: Gaussian) -> tuple[Filter, Gaussian]:
    """Return a filter that estimates the `slow_errors` of this one, and its prior.

    Its likelihood depends on their size, so that `fit` can find it. The state gains a component
    for each anchor if some errors have a lifetime; and if some are constant, one for each anchor
    and one for the scale, last. The sensor must have anchors. One of your own is wrapped in
    `Calibrated`.
    """
    if not anchors_of(tracker.sensor):
        raise TypeError(
            f"tracker needs a sensor with anchors, not {tracker.sensor!r}; declare its class with "
            "ranging=True or anchored=True"
        )
    sensor: Any = tracker.sensor if has_constants(tracker.sensor) else Calibrated(tracker.sensor)
    if not tracker.slow_errors:
        return tracker, prior
    count, parts, covs = len(sensor.anchors), [tracker.dynamics], [prior.cov]
    for lifetime in sorted({errors.lifetime for errors in tracker.slow_errors}):
        cov = total_cov(tracker, lifetime)
        field = "calibration" if lifetime == math.inf else "biases"
        if getattr(sensor, field) is not None or (field == "biases" and cov[-1].any()):
            raise ValueError(
                "tracker may have slow_errors of one finite lifetime, with no scale, and constant "
                "ones; and its sensor must not have biases or calibration for them already"
            )
        sensor = attrs.evolve(sensor, **{field: sum(map(len, covs))})
        covs.append(cov if lifetime == math.inf else cov[:-1, :-1])
        drifting = lifetime < math.inf and GaussMarkov(count, covs[-1], lifetime)
        parts.append(drifting or RandomWalk(count + 1, 0.0))
    size, integrator = sum(map(len, covs)), tracker.integrator
    if isinstance(integrator, Unscented) and not integrator.radius:
        # More components would push its points farther out.
        shrink = math.sqrt((len(prior.mean) + integrator.kappa) / (size + integrator.kappa))
        integrator = attrs.evolve(integrator, alpha=integrator.alpha * shrink)
    wider = attrs.evolve(
        tracker,
        dynamics=StackedDynamics(parts),
        sensor=sensor,
        integrator=integrator,
        slow_errors=(),
    )
    cov, ends = np.zeros((size, size)), np.cumsum(list(map(len, covs)))
    for block, end in zip(covs, ends, strict=True):
        cov[end - len(block) : end, end - len(block) : end] = block
    return wider, Gaussian(np.pad(prior.mean, (0, size - len(prior.mean))), cov)


def total_cov(tracker: Filter, lifetime: float) -> Array:
    """Return the covariance of the sources and the scale, from the errors of this lifetime."""
    count = len(tracker.sensor.anchors)  # type: ignore[attr-defined]
    rows = [
        loadings(errors, count) for errors in tracker.slow_errors if errors.lifetime == lifetime
    ]
    return sum((row.T @ row for row in rows), np.zeros((count + 1, count + 1)))

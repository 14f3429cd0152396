"""Inferring the noise, the area and the calibration from the log itself, by maximum likelihood."""

import math
from collections.abc import Callable, Collection

import attrs
import numpy as np

from ssm import Filter, FilterError, Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._tracking.excerpts import opening
from ssm.logs._tracking.geometry import area_of
from ssm.logs._tracking.model import Model
from ssm.study import Calibration, augment, calibrate, find_start

STEPS = {"sigma": 0.35, "accel": 1.2, "climb": 1.5, "clock": 1.5, "slow": 0.6, "shared": 0.8}
"""The search's step in the logarithm of each level: about as much as it takes to matter."""
BOUNDS = {"climb": (1e-3, 1.0), "slow": (0.1, 30.0), "shared": (0.1, 30.0)}
EVIDENCE = 3.0
"""The log-likelihood that a level must gain over doing without it, or a step over staying."""


def start_of(model: Model, near: Array | None) -> Gaussian:
    """Return the prior of the model's record."""
    tracker, first = model.tracker(), opening(model.record)
    try:
        return find_start(
            tracker,
            model.before_any_reading(),
            first.weighted(model.levels.sigma),
            times=first.times,
            near=near,
        )
    except ValueError:  # The first fix comes later.
        record = model.record
        return find_start(
            tracker,
            model.before_any_reading(),
            record.weighted(model.levels.sigma),
            times=record.times,
            near=near,
        )


@attrs.define(eq=False)
class Tuner:
    """Improves a `model` of an excerpt, and its `calibration`. `given` levels stay as they are."""

    model: Model
    near: Array | None
    given: Collection[str]
    tick: Callable[[], object]
    prior: Gaussian = attrs.field(init=False)
    calibration: Calibration | None = None

    def _tracker(self, model: Model) -> Filter:
        tracker = model.tracker()
        if self.calibration is None:
            return tracker
        return attrs.evolve(tracker, sensor=self.calibration.apply(tracker).sensor)

    def _track(self, model: Model) -> Track:
        """Slow errors are in the state here, which makes the likelihood depend on their size."""
        self.tick()
        tracker, prior = self._tracker(model), self.prior
        if tracker.slow_errors:
            tracker, prior = augment(tracker, prior)
        return tracker.run(
            prior, model.record.weighted(model.levels.sigma), times=model.record.times
        )

    def _likelihood(self, model: Model) -> float:
        try:
            return self._track(model).log_likelihood
        except FilterError:
            return -math.inf

    def _climb(self, name: str, best: float, stride: float) -> float:
        """Step along one level while that pays, and end on the top of the last parabola."""
        start, (low, high) = getattr(self.model.levels, name), BOUNDS.get(name, (1e-12, 1e12))
        found = {0.0: best}

        def value(steps: float) -> float:
            return float(np.clip(start * math.exp(steps * stride * STEPS[name]), low, high))

        def likelihood(steps: float) -> float:
            if steps not in found:
                same = math.isclose(value(steps), start)
                found[steps] = (
                    best if same else self._likelihood(self.model.at(**{name: value(steps)}))
                )
            return found[steps]

        way, at = 1.0 if likelihood(1.0) > best + 0.5 else -1.0, 0.0
        while abs(at) < 8 and likelihood(at + way) > found[at] + 0.5:
            at += way
        below, above = (found.get(at + side, -math.inf) for side in (-1, 1))
        if 2 * EVIDENCE < (bend := 2 * found[at] - below - above) < math.inf:
            likelihood(at + (above - below) / (2 * bend))
        at = max(found, key=lambda steps: found[steps] - 0.5 * abs(steps))
        self.model = self.model.at(**{name: value(at)})
        return found[at]

    def _fit(self, names: list[str], stride: float = 1.0) -> float:
        best = self._likelihood(self.model)
        for name in names:
            if name not in self.given:
                best = self._climb(name, best, stride)
        return best

    def _relocate(self) -> None:
        """Take the area from the track so far, and look for the start again."""
        record, levels = self.model.record, self.model.levels
        positions = self._track(self.model).means[:, : 2 * record.dims : 2]
        area = area_of(record, positions, self.model.area, levels.sigma)
        self.model = attrs.evolve(self.model, area=area)
        self.prior = start_of(self.model, self.near)

    def _calibrate(self) -> None:
        self.tick()
        record, sigma = self.model.record, self.model.levels.sigma
        self.calibration = calibrate(
            self.model.tracker(), self.prior, record.weighted(sigma), times=record.times
        )

    def _drop_if_idle(self, best: float, **nothing: float) -> float:
        without = self._likelihood(self.model.at(**nothing))
        if without > best - EVIDENCE:
            self.model = self.model.at(**nothing)
            return without
        return best

    def tune(self, calibrating: bool) -> None:
        """White noise first, which is cheap; then, twice over, the calibration and slow errors."""
        record = self.model.record
        white = ["accel", "sigma"] + ["clock"] * (record.kind == "pseudorange")
        shared = ["shared"] * (record.kind == "range")
        climb = ["climb"] * (record.dims == 3 and "accel" not in self.given)
        self.prior = start_of(self.model, self.near)
        self._fit(white, 2.0)
        self._relocate()
        self._fit(white)
        self.model = self.model.at(slow=1.0, shared=1.0 * bool(shared))
        self._fit(["slow"], 1.5)
        for last in (shared, shared + climb):
            if calibrating:
                self._calibrate()
            best = self._fit(["slow", "sigma", "accel", *last])
        if shared:
            best = self._drop_if_idle(best, shared=0.0)
        self._drop_if_idle(best, slow=0.0, shared=0.0)
        if calibrating:
            self._calibrate()

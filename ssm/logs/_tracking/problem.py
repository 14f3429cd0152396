"""A log's model, and the one place where it becomes a filter.

Whole, smoothed, live, aided and several-tag tracking all drive what `Problem.assemble` returns.
"""

import math
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ssm import DynamicsModel, Filter, Gaussian, RobustUpdate, SlowErrors, SparseReadings
from ssm.core.support.checks import Array
from ssm.filters import Linearized, MixtureUpdate, Unscented
from ssm.logs._tracking.geometry import Area
from ssm.logs._tracking.reading_noise import Weighting
from ssm.logs._tracking.record import Record, Sensor
from ssm.models import BoundedMotion, Clock, DelayNoise, StackedDynamics, SwitchingDynamics
from ssm.sensors import Pseudorange
from ssm.study import Calibration, Constants, augment

CLOCK_DOUBT = 1e4
"""A receiver's clock, in m and m/s before any reading: its rate may be 30 parts per million off."""
CLOCK = 0.05
"""The usual noise density of its bias and of its drift."""
HASTE = 5.0
"""A target on a straight course is faster than its accelerations and its area suggest."""
REST, MANOEUVRE = 1e-3, 30.0
"""The accel of the other two modes, as multiples of the usual one."""
STEADY = 0.2
"""The share of that by which a manoeuvre's vertical accel grows: a height is mostly steady."""
SWITCHES = np.array([[0.989, 0.01, 0.001], [0.02, 0.97, 0.01], [0.01, 0.29, 0.7]])
"""The chances of rest, usual motion and manoeuvre, one period after each."""
PERIOD_ROUNDS = 10
"""A period is a second, or this many rounds of the anchors if those take longer."""


class Options(NamedTuple):
    """What the user chose of the filter. None of it changes what is inferred from the log."""

    update: RobustUpdate | None = None
    recover: bool = True
    biases: SlowErrors | None = None


@attrs.frozen(kw_only=True)
class NoiseLevels:
    """How noisy the readings, the motion and the receiver's clock are."""

    sigma: float
    """The deviation of an arrival's white noise."""
    slow: float = 0.0
    shared: float = 0.0
    """The deviations of each anchor's slow error, and of one in all ranges."""
    lifetime: float = 5.0
    """Of those, in seconds."""
    leak: float = 0.5
    """The share of `slow` that the default update takes for white noise. Its small delays take up
    the rest."""
    weighting: Weighting | None = None
    accel: float
    climb: float = 1.0
    """The vertical share of `accel`."""
    agile: float = 0.0
    """The least accel of a manoeuvre. With 0, `accel` holds throughout and there are no modes."""
    clock: float = CLOCK

    @property
    def deviation(self) -> float:
        """Of a sound arrival, all told."""
        return math.hypot(self.sigma, self.slow, self.shared)


@attrs.frozen(eq=False, kw_only=True)
class Problem:
    """Readings, and all that is known of how they came about."""

    record: Record
    area: Area
    noise: NoiseLevels
    constants: Constants | None = None
    images: int = 1
    """The Gaussians that carry mirror images."""

    def at(self, **levels: Any) -> Self:
        return attrs.evolve(self, noise=attrs.evolve(self.noise, **levels))

    def on(self, record: Record) -> Self:
        return attrs.evolve(self, record=record)

    def sigma(self, options: Options) -> float:
        """Other updates have no small delays to take up slow errors, so to them those are noise."""
        noise = self.noise
        return (
            noise.deviation if options.update else math.hypot(noise.sigma, noise.leak * noise.slow)
        )

    def readings(self, options: Options = Options()) -> SparseReadings:  # noqa: B008
        """Return them with each one's variance, if they differ."""
        readings = self.record.readings
        if readings.variances is None and self.noise.weighting is None:
            return readings
        variances = self.sigma(options) ** 2 * (
            1.0 if readings.variances is None else readings.variances
        )
        if (weighting := self.noise.weighting) is not None:
            variances = variances * weighting.factors(self.record) ** 2
        return attrs.evolve(readings, variances=variances)

    def sensor(self, options: Options = Options()) -> Sensor:  # noqa: B008
        values = self.constants.values if self.constants else {}
        return self.record.sensor(self.sigma(options), **values)

    def calibration(self) -> Calibration | None:
        """Return the constants as a `LogTrack` shows them. A system's bias is in its offsets."""
        if self.constants is None:
            return None
        found, values = Calibration.of(self.constants), self.constants.values
        new = len(self.record.anchors) - len(found.offsets)
        cov = np.diag(np.r_[0, 0, np.full(len(self.record.anchors), self.noise.deviation**2)])
        cov[: len(found.cov), : len(found.cov)] = found.cov
        biases = np.r_[values.get("systems", 0.0), np.zeros(len(cov))][self.record.constellations]
        height = math.sqrt(max(values.get("squared_height", 0.0), 0.0))
        offsets = np.pad(found.offsets, (0, new)) + biases
        return attrs.evolve(found, offsets=offsets, cov=cov, height=height)

    def tracker(
        self,
        options: Options = Options(),  # noqa: B008
        aid: DynamicsModel | None = None,
        considers: bool = True,
    ) -> Filter:
        """Return the filter, moved by an `aid` if there is one.

        If it `considers` them, its covariances allow for slow errors and the constants' doubt.
        """
        record, noise, sensor = self.record, self.noise, self.sensor(options)
        dynamics, how = aid or self._motion(), dict[str, Any]()
        if isinstance(sensor, Pseudorange):
            sensor = attrs.evolve(sensor, clock=len(dynamics.names))
            dynamics = StackedDynamics([dynamics, Clock(noise.clock, noise.clock)])
        if aid:  # Points far out in heading would wrap round.
            how = {"integrator": Linearized()}
        else:
            # Refitting about a posterior that an epoch cannot pin down makes it overconfident.
            refits = int(record.determined)
            how = {"relinearize": refits, "recover": options.recover, "components": self.images}
            # The usual radius, by choice: nearer points are too sure of a tag under a flat array.
            how["integrator"] = Unscented(radius=len(dynamics.names) ** 0.5)
        delays = DelayNoise(threshold=3 * noise.deviation / self.sigma(Options()))
        update = options.update or MixtureUpdate(noise=delays)
        errors = self._slow_errors() if considers else []
        return Filter(dynamics, sensor, update=update, slow_errors=errors, **how)

    def assemble(
        self,
        prior: Gaussian,
        options: Options = Options(),  # noqa: B008
        aid: DynamicsModel | None = None,
        estimates_slow: bool = False,
    ) -> tuple[Filter, Gaussian]:
        """Return the filter and its prior, with the biases or the slow errors in the state."""
        tracker = self.tracker(options, aid)
        considered, estimated = list(tracker.slow_errors), [options.biases] * bool(options.biases)
        if estimates_slow:
            estimated = [errors for errors in considered if errors.lifetime < math.inf]
            considered = [errors for errors in considered if errors.lifetime == math.inf]
        if not estimated:
            return tracker, prior
        tracker, prior = augment(attrs.evolve(tracker, slow_errors=estimated), prior)  # type: ignore[arg-type]
        return attrs.evolve(tracker, slow_errors=considered), prior

    def _slow_errors(self) -> list[SlowErrors]:
        noise, count, errors = self.noise, len(self.record.anchors), []
        if noise.slow or noise.shared:
            cov = noise.slow**2 * np.eye(count) + noise.shared**2
            errors.append(SlowErrors(cov, noise.lifetime, proportional=True))
        if self.constants:
            known = self.constants.doubt.cov
            # An anchor that was first heard after the fit is as doubtful as a reading.
            cov = np.diag(np.full(count + 1, noise.deviation**2))
            places = np.r_[: len(known) - 1, count]
            cov[np.ix_(places, places)] = known
            errors.append(SlowErrors(cov))
        return errors

    def _densities(self) -> Array:
        """Return the accel along each of the area's axes, a row for each mode."""
        noise = self.noise
        usual: Array = noise.accel * np.array([1, 1, noise.climb])
        if not noise.agile:
            return usual[None, : self.record.dims]
        brisk = max(MANOEUVRE * noise.accel, noise.agile) * np.array([1, 1, STEADY * noise.climb])
        return np.array([REST * usual, usual, brisk])[:, : self.record.dims]

    def _motion(self) -> DynamicsModel:
        area = self.area
        modes = [
            BoundedMotion(density, area.centre, area.spread, axes=area.axes, wall=area.wall)
            for density in self._densities()
        ]
        period = max(1.0, PERIOD_ROUNDS * self.record.cycle)
        return SwitchingDynamics(modes, SWITCHES, period=period) if modes[1:] else modes[0]

    def before_any_reading(self) -> Gaussian:
        """Return the long-run distribution of the motion, and a clock that could be anything."""
        area, clock = self.area, [CLOCK_DOUBT**2] * 2 * (self.record.kind == "pseudorange")
        densities = self._densities()
        usual = densities[len(densities) // 2]
        speeds = np.maximum(area.speed, HASTE * np.cbrt(usual * area.spread / 4))
        blocks = (area.axes.T * spread**2 @ area.axes for spread in (area.spread, speeds))
        cov = np.pad(sum(map(np.kron, blocks, (np.diag([1, 0]), np.diag([0, 1])))), (0, len(clock)))
        cov += np.diag([0] * 2 * self.record.dims + clock)
        return Gaussian(np.pad(np.kron(area.centre, [1, 0]), (0, len(clock))), cov)

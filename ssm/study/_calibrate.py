"""The constants that sensors with anchors have: a common offset, a scale, and each one's offset."""

import functools
import math
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.sensor import SensorModel
from ssm.core.slow import SlowErrors
from ssm.core.sparse import SparseReadings
from ssm.core.spec.sensor import Anchors, anchors_of, has_constants
from ssm.core.support.checks import Array
from ssm.core.support.values import Value, contents
from ssm.filters import Filter
from ssm.sensors import Calibrated, Pseudorange
from ssm.study._constants.estimate import Constants, estimate_constants
from ssm.study._constants.prior import Constant

COMMON, SCALES = 0.05, (0.0, 0.01, 0.04)
"""The prior deviation of a common offset, in radii of the array; and those that a scale may have.
Far larger errors are mistakes, for `check_survey` to find."""
LASTING = 1.5
"""Hardware whose errors last has offsets too, of at least this many times their size."""
CHANCES = (0.6, 0.3, 0.1)
"""Of the least, the middle and the greatest of three deviations."""
REACH, SATELLITE_REACH = 0.5, 100.0
"""Slow errors are new after this share of the array's radius; for satellites, these metres."""
SUPPORT = 0.5
"""`calibrate` leaves out a part that is less probable than this."""
PASSES = 2


@attrs.frozen(slots=False, kw_only=True)
class Calibration(Value):
    """What `calibrate` found: anchor j reads scale · distance + common + offsets[j].

    Attributes
    ----------
    common, scale : float
    offsets : (k,) ndarray
    cov : (k + 2, k + 2) ndarray
        The expected square of the errors left in common, scale and offsets, used or not.
    height : float
        For anchors that were given in 2-D: how far they stand above or below the target's plane.
        `track_log` finds it, and `calibrate` leaves it at 0.
    """

    common: float
    scale: float
    offsets: Array = attrs.field(eq=contents)
    cov: Array = attrs.field(eq=contents, repr=False)
    height: float = 0.0

    @staticmethod
    def priors(sensor: SensorModel, slow_variance: float = 0.0) -> dict[str, Constant]:
        """Return "offsets", and "common" and "scale" if they apply, for `estimate_constants`.

        `slow_variance` is that of the sensor's slow errors, if it is known.
        """
        own: Any = _with_constants(sensor)
        anchors = _anchors(sensor)
        count, deviation = len(anchors.points), math.sqrt(_anchor_variance(own) + slow_variance)
        sizes = [LASTING * math.sqrt(slow_variance), deviation, 3 * deviation]
        offsets = Constant(sizes, chances=CHANCES, mean=np.zeros(count), loadings=np.eye(count))
        priors = {"offsets": offsets}
        # Hardware whose errors last is exact in nothing.
        exact = (1 - slow_variance / deviation**2) ** 4 + 1e-6
        # Differences and clocks take up a common offset, and satellites have no scale to speak of.
        if anchors.ranging and not own.common_offset and own.fault_sources().sum(axis=1).any():
            size = max(COMMON * _radius(own) * abs(own.scale), deviation)
            priors["common"] = Constant(
                [0.0, size], chances=[exact, 1], loadings=np.ones((count, 1))
            )
        if anchors.ranging:
            priors["scale"] = Constant(
                SCALES, chances=np.multiply(CHANCES, [exact, 1, 1]), mean=1.0
            )
        return priors

    @staticmethod
    def reach(sensor: SensorModel) -> float:
        """Return how far a target goes before this sensor's slow errors are new ones."""
        own: Any = sensor
        orbiting = isinstance(own, Pseudorange) and (own.earth_rotation or not _radius(own))
        return SATELLITE_REACH if orbiting else REACH * _radius(own) or 1.0

    @classmethod
    def of(cls, constants: Constants) -> Self:
        """Return those of the constants that `priors` names."""
        values, count = constants.values, np.size(constants.values["offsets"])
        picks = np.zeros((count + 2, len(constants.cov)))
        for name, rows in (("common", [0]), ("scale", [1]), ("offsets", range(2, count + 2))):
            if name in values:
                picks[rows, constants.indices(name)] = 1.0
        return cls(
            common=values.get("common", 0.0),
            scale=values.get("scale", 1.0),
            offsets=np.atleast_1d(values["offsets"]),
            cov=picks @ constants.cov @ picks.T,
        )

    @property
    def common_std(self) -> float:
        return math.sqrt(self.cov[0, 0])

    @property
    def scale_std(self) -> float:
        return math.sqrt(self.cov[1, 1])

    @property
    def offset_stds(self) -> Array:
        return np.sqrt(np.diagonal(self.cov)[2:])

    def apply(self, tracker: Filter) -> Filter:
        """Return the filter with its sensor calibrated, and the doubt among its `slow_errors`."""
        count = len(self.offsets)
        spread = np.zeros((count + 1, count + 2))  # To each anchor's whole offset, and the scale.
        spread[:-1, 0], spread[-1, 1], spread[:-1, 2:] = 1.0, 1 / self.scale, np.eye(count)
        errors = (*tracker.slow_errors, SlowErrors(spread @ self.cov @ spread.T))
        sensor = corrected(tracker.sensor, self.offsets, self.common, self.scale)
        if self.height and hasattr(sensor, "height") and sensor.anchors.shape[1] == 2:
            anchors = np.pad(sensor.anchors, [(0, 0), (0, 1)])
            sensor = attrs.evolve(sensor, anchors=anchors, height=self.height)
        return attrs.evolve(tracker, sensor=sensor, slow_errors=errors)


def _anchors(sensor: SensorModel) -> Anchors:
    if (anchors := anchors_of(sensor)) is None:
        raise TypeError(
            f"a calibration needs a sensor with anchors, not {sensor!r}; declare its class with "
            "ranging=True or anchored=True, or let estimate_constants find the constants"
        )
    return anchors


def _with_constants(sensor: SensorModel) -> Any:
    """Return a sensor that has the fields `offsets`, `scale` and `variance`."""
    _anchors(sensor)
    return sensor if has_constants(sensor) else Calibrated(sensor)


def _anchor_variance(sensor: Any) -> float:
    if not isinstance(sensor, Calibrated):
        return float(np.mean(sensor.variance))
    return float(np.trace(sensor.covariance()) / np.square(sensor.fault_sources()).sum())


def _radius(sensor: Any) -> float:
    return math.sqrt(_anchors(sensor).points.var(axis=0).sum())


def corrected(
    sensor: Any,
    offsets: Array | float = 0.0,
    common: float = 0.0,
    scale: float = 1.0,
    variance: Array | float = 0.0,
) -> Any:
    own = _with_constants(sensor)
    offsets, variance = own.offsets + common + offsets, own.variance + variance
    return attrs.evolve(own, offsets=offsets, scale=own.scale * scale, variance=variance)


def calibrate(
    tracker: Filter,
    prior: Gaussian,
    readings: ArrayLike | SparseReadings,
    *,
    times: ArrayLike | None = None,
    start: float | None = None,
    controls: ArrayLike | None = None,
) -> Calibration:
    """Find a sensor's common offset, its scale and its anchors' offsets, with no ground truth.

    The filter gives a rough path, and `estimate_constants` does the rest. A part that the readings
    do not support is exactly 1, or 0.

    Parameters
    ----------
    tracker : Filter
        With a sensor that has anchors. The result adds to its `offsets` and `scale`; a sensor of
        your own gets those by being wrapped in `Calibrated`.
    prior, readings, times, start, controls
        As in `Filter.run`.
    """
    sensor, slow = _with_constants(tracker.sensor), 0.0
    build, trial = functools.partial(corrected, sensor), attrs.evolve(tracker, slow_errors=())
    for _ in range(PASSES):
        path = trial.run(prior, readings, times=times, start=start, controls=controls)
        priors, reach = Calibration.priors(sensor, slow), Calibration.reach(sensor)
        found = estimate_constants(build, priors, readings, path, reach=reach)
        trial, slow = attrs.evolve(trial, sensor=build(**found.values)), found.slow_variance
    exact = {name: priors[name].mean for name, chance in found.chances.items() if chance < SUPPORT}
    supported = found
    for name, value in exact.items():
        supported = supported.given(name, Gaussian(value, 0 * value))
    zeros = {name: value if len(value) > 1 else value.item() for name, value in exact.items()}
    supported = attrs.evolve(supported, values=supported.values | zeros)
    best, mean = Calibration.of(supported), Calibration.of(found)
    gap = np.r_[best.common - mean.common, best.scale - mean.scale, best.offsets - mean.offsets]
    return attrs.evolve(best, cov=mean.cov + np.outer(gap, gap))

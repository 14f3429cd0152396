"""The models that a log calls for."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian
from ssm.core.sparse import SparseReadings
from ssm.core.support.checks import Array
from ssm.core.track import Track
from ssm.core.update import RobustUpdate
from ssm.filters import Filter, MixtureUpdate
from ssm.logs._log import Log
from ssm.logs._tracking.epochs import Epochs
from ssm.models import Clock, ConstantVelocity, FaultNoise, GaussMarkov, StackedDynamics
from ssm.sensors import TDOA, TOA, Pseudorange, Range

CHANNEL_SHARE = 0.25
"""A difference's own variance, as a share of one arrival's. It keeps a ring's R invertible."""
RELINEARIZATIONS = 3
MIXTURE = MixtureUpdate(noise=FaultNoise(fault_mean=7.0, fault_std=7.0, negative_weight=0.02))
"""A log's sources are arrivals, which reflections delay: so faults start out one-sided."""
TWO_SIDED = MixtureUpdate()
"""For logs in which an anchor reads short for long, as a misplaced one may."""
_SLICE = 20_000
AnchoredSensor = Range | TDOA | Pseudorange


class Batch(NamedTuple):
    times: Array
    readings: SparseReadings


@attrs.frozen(kw_only=True)
class Levels:
    """How noisy the readings, the motion and the receiver's clock are."""

    sigma: float
    accel: float
    clock: float = 0.05
    bias: float = 0.0
    """The standard deviation of each anchor's slow bias. At 0 the state has none."""
    bias_time: float = 100.0


@attrs.frozen(eq=False, slots=False)
class Setup:
    """A grouped log. With a `height`, anchors in 3-D track a target in 2-D."""

    log: Log
    epochs: Epochs
    height: float | None = None
    per_row: bool = False
    """Whether the log's own sigmas apply. `Levels.sigma` is then a factor on them."""

    @property
    def axes(self) -> int:
        return 3 if self.log.positions is None else int(self.log.positions.shape[1])

    @property
    def dims(self) -> int:
        return self.axes - (self.height is not None)

    @functools.cached_property
    def unit(self) -> float:
        """The standard deviation of a typical arrival when `Levels.sigma` is 1."""
        if self.log.sigmas is None or not self.per_row:
            return 1.0
        return float(np.median(self.log.sigmas)) / self._row_factor

    @property
    def _row_factor(self) -> float:
        return 1.0 if self.epochs.pairs is None else math.sqrt(2 + CHANNEL_SHARE)

    @property
    def channels(self) -> int:
        return len(self.log.names if self.epochs.pairs is None else self.epochs.pairs)

    @property
    def in_orbit(self) -> bool:
        """Whether the transmitters are satellites, so that the frame is the turning Earth's."""
        places = self.log.transmitters
        return places is not None and bool(np.median(np.linalg.norm(places[:100], axis=1)) > 6.5e6)

    def dynamics(self, levels: Levels) -> DynamicsModel:
        parts: list[DynamicsModel] = [ConstantVelocity(self.dims, levels.accel)]
        if self.log.kind == "pseudorange":
            parts.append(Clock(levels.clock, levels.clock))
        if levels.bias:
            parts.append(GaussMarkov(len(self.log.names), levels.bias**2, levels.bias_time))
        return StackedDynamics(parts) if parts[1:] else parts[0]

    def sensor(self, sigma: float, anchors: Array | None = None) -> AnchoredSensor:
        log, variance, height = self.log, (sigma * self.unit) ** 2, self.height
        if log.positions is None:
            anchors = np.zeros((len(log.names), 3)) if anchors is None else anchors
            return Pseudorange(anchors, variance, height=height, earth_rotation=self.in_orbit)
        if self.epochs.pairs is None:
            return (TOA if log.kind == "toa" else Range)(log.positions, variance, height=height)
        pairs: Any = self.epochs.pairs
        share: Any = CHANNEL_SHARE * variance
        return TDOA(log.positions, variance, pairs, channel_variance=share, height=height)

    def batch(self) -> Batch:
        """Return all epochs, with the log's own variances if they apply."""
        log, epochs = self.log, self.epochs
        own = log.sigmas if self.per_row else None
        places, shape = log.transmitters, (len(epochs.times), epochs.width, -1)
        readings = SparseReadings(
            epochs.spread(log.values, np.nan),
            epochs.spread(epochs.channel, 0),
            variances=None if own is None else epochs.spread(own**2, 1.0),
            anchors=None if places is None else epochs.spread(places, np.nan).reshape(shape),
        )
        return Batch(epochs.times, readings)

    def deviations(self, batch: Batch) -> Array | float:
        """Return each slot's standard deviation when `Levels.sigma` is 1."""
        variances = batch.readings.variances
        return self._row_factor if variances is None else np.sqrt(variances)

    def run(
        self,
        batch: Batch,
        prior: Gaussian,
        levels: Levels,
        update: RobustUpdate,
        *,
        smooth: bool = False,
        recover: bool = True,
        progress: Callable[[int], object] | None = None,
    ) -> Track:
        """Filter or smooth. The track's channels are the batch's slots."""
        # Refitting about a posterior that an epoch cannot pin down only makes it overconfident.
        determined = len(self.log.times) >= (self.dims + 1) * len(self.epochs.times)
        sensor, count = self.sensor(levels.sigma), len(self.log.names)
        if levels.bias:
            sensor = attrs.evolve(sensor, biases=len(prior.mean))
            variances = np.append(prior.std, [levels.bias] * count) ** 2
            prior = Gaussian(np.pad(prior.mean, (0, count)), variances)
        tracker = Filter(
            self.dynamics(levels),
            sensor,
            update=update,
            relinearize=RELINEARIZATIONS * determined,
            recover=recover,
        )
        readings = batch.readings
        if readings.variances is not None:
            readings = attrs.evolve(readings, variances=readings.variances * levels.sigma**2)
        method = tracker.smooth if smooth else tracker.run
        return method(prior, readings, times=batch.times, progress=progress)

    def residuals(self, batch: Batch, track: Track) -> Array:
        """Return each slot's reading less what the track's mean would read."""
        readings = batch.readings
        residuals, sensor = readings.values.copy(), self.sensor(1.0)
        size = 32 if readings.anchors is not None else max(_SLICE // self.channels, 1)
        for first in range(0, len(residuals), size):
            rows = slice(first, first + size)
            channels = readings.channels[rows]
            if readings.anchors is not None:  # Every slot of the slice is a transmitter of its own.
                sensor = self.sensor(1.0, np.nan_to_num(readings.anchors[rows]).reshape(-1, 3))
                channels = np.arange(channels.size).reshape(channels.shape)
            predicted = sensor.measure(track.means[rows])
            residuals[rows] -= np.take_along_axis(predicted, channels, axis=1)
        if sensor.common_offset:
            usable = np.where(np.isfinite(residuals), residuals, np.nan)
            heard = ~np.isnan(usable).all(axis=1)
            residuals[heard] -= np.nanmedian(usable[heard], axis=1, keepdims=True)
        return residuals

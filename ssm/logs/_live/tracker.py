"""One fit's filter at work: from the next rows of a log to their track."""

from typing import Any

import attrs
import numpy as np

from ssm import Gaussian, Measurement, SparseReadings, Step, Track
from ssm.core.support.checks import Array
from ssm.logs._grid import Grid, ticks
from ssm.logs._log import Log
from ssm.logs._tracking.epochs import Epochs, group
from ssm.logs._tracking.follow import results_of
from ssm.logs._tracking.plan import Plan
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.record import record_of, systems_of
from ssm.logs._tracking.result import LogTrack
from ssm.logs._tracking.stale import Stale
from ssm.logs._tracking.steps import ClockSteps, without_steps


class Tracker:
    """Streams a plan's problem, from `state` at the time `start`.

    By then the receiver's clock has `stepped` so far.
    """

    def __init__(
        self, plan: Plan, options: Options, state: Gaussian, start: float | None, stepped: float = 0
    ) -> None:
        self._plan, self._options, self._clock = plan, options, ClockSteps(stepped)
        self._size, self._time = len(state.mean), start
        self._start(state)
        pairs = plan.problem.record.pairs
        self._pairs = (
            {} if pairs is None else {(a, b): i for i, (a, b) in enumerate(pairs.tolist())}
        )
        # The channels that were seen to hold their last value, and those that froze on it.
        self._holding, self._frozen = (
            set(plan.epochs.channel[rows].tolist())
            for rows in (plan.stale.unused, plan.stale.broken)
        )
        self._last: dict[int, float] = {}
        self.epoch, self.width = plan.epoch, plan.epochs.width
        """The second is the most rows that an epoch has had."""

    def _start(self, state: Gaussian) -> None:
        tracker, state = self._plan.problem.assemble(state, self._options)
        self._stream = tracker.stream(state, start=self._time)
        self._noise = np.array(tracker.sensor.covariance())

    def run(self, log: Log, step: int | None = None, since: float | None = None) -> list[LogTrack]:
        """Return the track of whole epochs; then, with a `step`, that of the grid after `since`."""
        epochs = self._epochs(log)
        stale, fitted = self._stale(log, epochs), self._plan.problem.record
        new = record_of(log, epochs, stale.unused, fitted.typical_sigma)
        record = attrs.evolve(fitted, times=new.times, readings=new.readings, cn0=new.cn0)
        steps = self._clock.totals(record)
        problem = self._plan.problem.on(without_steps(record, steps, self._plan.offset_step))
        plan = self._plan._replace(
            log=log, epochs=epochs, stale=stale, clock_steps=steps, problem=problem
        )
        readings, times, grid = problem.readings(self._options), record.times, None
        if step is not None:
            first = times[0] if since is None else since + 1e-9
            grid = Grid.of(times, ticks(log.clock, step, first, times[-1]))
            readings, times = grid.padded(readings), grid.times
        result, on_grid = results_of(plan, [self._track(readings, times)], grid)
        return [result, on_grid(result)] if grid else [result]

    def _epochs(self, log: Log) -> Epochs:
        """Group the rows, with the channels numbered as the filter knows them."""
        epochs, record = group(log, self.epoch), self._plan.problem.record
        self.width = max(self.width, epochs.width)
        known, pairs = len(record.anchors), record.pairs
        if epochs.pairs is not None:
            numbers = [
                self._pairs.setdefault((a, b), len(self._pairs)) for a, b in epochs.pairs.tolist()
            ]
            if pairs is None or len(self._pairs) > len(pairs):
                pairs = np.array(list(self._pairs))
            epochs = epochs._replace(channel=np.array(numbers)[epochs.channel], pairs=pairs)
        if len(log.names) > known or pairs is not record.pairs:
            places = np.zeros((len(log.names), 3)) if log.positions is None else log.positions
            anchors = np.vstack([record.anchors, places[known:]])
            systems = record.systems + systems_of(log)[known:]
            record = attrs.evolve(record, anchors=anchors, pairs=pairs, systems=systems)
            self._plan = self._plan._replace(problem=self._plan.problem.on(record))
            state, own = self._stream.state, slice(self._size)
            self._start(Gaussian(state.mean[own], state.cov[own, own]))
        return epochs

    def _stale(self, log: Log, epochs: Epochs) -> Stale:
        held, frozen = np.zeros((2, len(log.times)), bool)
        for row in np.flatnonzero(np.isin(epochs.channel, list(self._holding))).tolist():
            channel, value = int(epochs.channel[row]), float(log.values[row])
            held[row], self._last[channel] = self._last.get(channel) == value, value
            frozen[row] = held[row] and channel in self._frozen
        return Stale(held, frozen, [])

    def _track(self, readings: SparseReadings, times: Array) -> Track:
        """Return the track of these next rows, with its outliers by slot as `Filter.run` has."""
        steps = [self._step(readings, row, time) for row, time in enumerate(times)]
        self._time = float(times[-1])

        def each(name: str) -> Any:
            return np.array([getattr(step, name) for step in steps])

        def slots(name: str) -> Array:
            return np.take_along_axis(each(name), readings.channels, 1)

        return Track(
            times=times,
            means=each("mean"),
            covs=each("cov"),
            innovations=slots("innovation"),
            outliers=slots("outliers"),
            weights=slots("weights"),
            log_likelihoods=each("log_likelihood"),
            names=[str(index) for index in range(len(steps[0].mean))],
            **{name: each(name) for name in ("faults", "nis", "iterations", "converged")},
            locked_out=each("locked_out"),
        )

    def _step(self, readings: SparseReadings, row: int, time: float) -> Step:
        """A stream takes a value for every channel."""
        slots = np.flatnonzero(~np.isnan(readings.values[row]))
        channels, values = readings.channels[row, slots], np.full(len(self._noise), np.nan)
        values[channels] = readings.values[row, slots]
        noise = anchors = None
        if readings.variances is not None:
            ratios = np.ones(len(values))
            ratios[channels] = readings.variances[row, slots] / self._noise[channels, channels]
            noise = self._noise * np.sqrt(np.outer(ratios, ratios))
        if readings.anchors is not None:
            anchors = np.zeros((len(values), 3))
            anchors[channels] = readings.anchors[row, slots]
        if noise is None and anchors is None:
            return self._stream.step(time, values)
        return self._stream.step(Measurement(time, values, noise=noise, anchors=anchors))

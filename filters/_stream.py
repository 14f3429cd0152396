"""Filtering one reading at a time."""

import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.sensor import SensorModel
from ssm.core.spec.dynamics import DynamicsDiagnostics
from ssm.core.support.checks import Array, as_array, as_number, as_vector, check_count, warn
from ssm.core.support.dates import Duration, Time, as_dates, as_seconds, is_date
from ssm.core.support.publishing import top_level
from ssm.core.support.values import FORMAT, check_format
from ssm.core.track import Step, Track

from ._fusion.buffer import OutOfSequenceBuffer
from ._fusion.clock import Calendar, Pace
from ._fusion.lag import LagSmoother
from ._fusion.order import Controls, entry_of
from ._fusion.registry import SensorRegistry
from ._run.batch import check_prior
from ._run.dates import at_seconds
from ._run.engine import Belief
from ._run.expectation import expected_reading
from ._run.results import RowLayout
from ._run.spec import FilterSettings, for_controls

SENSOR_LIMIT = 128
"""How many sensors a stream remembers. Beyond it, the one unused for longest starts afresh."""
_SLACK = 1 + 1e-9
"""So that rounding does not decide whether a reading of just `lag` ago is smoothed."""


def _length(value: Duration, name: str) -> float:
    if (seconds := as_seconds(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return seconds


@top_level
class Stream:
    """A running filter, from `Filter.stream`. Its memory is bounded, and it can be pickled.

    A step that raises leaves the stream as it was. Threads may share it; they take turns.
    Each step uses the Q and R that the models give at that moment.
    """

    def __init__(
        self,
        tracker: FilterSettings,
        prior: Gaussian,
        *,
        start: Time | None = None,
        window: Duration = 0.0,
        lag: Duration = 0.0,
    ) -> None:
        self._given = self._tracker = tracker
        self._window, self._lag = _length(window, "window"), _length(lag, "lag")
        signature, own = tracker._pool.take(tracker, prior)
        if signature == (None,):  # A user's model may change while the stream lasts.
            weakref.finalize(self, tracker._pool.give_back, signature, own).atexit = False
        check_prior(prior, own.layout.size)
        self._calendar, self._start, now = Calendar(), -math.inf, math.nan
        if start is not None:
            self._start = now = self._calendar.seconds(start, "start")
            self._calendar.keep(start, now)
        own.start_afresh()
        own.belief = Belief(now, prior.mean, prior.cov)
        registry = SensorRegistry(tracker, own, SENSOR_LIMIT)
        spec, controls, self._diagnostics = own.spec, None, DynamicsDiagnostics(own.spec.dynamics)
        if spec.dynamics.takes_control or spec.sensor.sees_control:
            controls = Controls(
                spec, tracker.sensor, self._diagnostics, None if start is None else now
            )
        self._buffer = OutOfSequenceBuffer(
            tracker, registry, max(self._window, _SLACK * self._lag), controls
        )
        self._discrete = spec.dynamics.discrete
        self._pace = Pace(now) if self._diagnostics.about_steps else None
        self._smoother: LagSmoother | None = None
        self._layout: RowLayout = own.layout
        self._shape, self._lock, self._warned = (own.channels,), threading.RLock(), False

    @property
    def time(self) -> Any:
        """When `state` holds: seconds, or a date. None before the first reading or start."""
        with self._lock:
            return None if math.isnan(self._now) else self._calendar.shown(self._now)

    @property
    def _now(self) -> float:
        return self._buffer.engine.estimate.time

    @property
    def state(self) -> Gaussian:
        """The current belief."""
        with self._lock:
            return self._buffer.engine.belief.state

    def step(
        self,
        time: Time | Measurement,
        reading: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Step:
        """Take in one reading: ``step(time, reading)`` or ``step(measurement)``.

        A late reading is put in its place and the later ones are replayed; the result is then
        that of the latest reading. A control that is a rate covers the whole time since the one
        before, so the readings in between are replayed under it. Until it comes, a model that
        cannot do without one is given the last.
        """
        if isinstance(time, Measurement):
            if reading is not None or control is not None or context is not None:
                raise ValueError(
                    "context, reading and control must be left out: a Measurement has its own"
                )
            return self._take(time, ranked=True)
        finite = type(time) is float and -math.inf < time < math.inf  # It needs no other check.
        values = as_array(reading, "reading")
        bare = control is context is None and values.shape == self._shape
        if (
            bare
            and self._calendar.numeric
            and not self._buffer.window
            and (finite or not is_date(time))
        ):
            seconds: Any = time if finite else as_number(time, "time")
            with self._lock:
                row = self._buffer.append(seconds, values)
                if row is not None and self._pace and self._pace.note(seconds):
                    self._check_pace(self._pace)
            if row is not None:
                return self._layout.step(row)
        return self._take(Measurement(time, values, control=control, context=context), ranked=False)

    def predict(self, time: Time, *, control: ArrayLike | None = None) -> Step:
        """Move on to `time` without a reading: a `step` whose channels are all missing."""
        return self.step(time, np.full(self._shape, np.nan), control=control)

    def _take(self, item: Measurement, ranked: bool) -> Step:
        with self._lock:
            calendar, given, dated = self._calendar, item.time, is_date(item.time)
            if dated or not calendar.numeric:
                item = at_seconds(item, calendar.seconds(given))
            if item.time < self._now - self._window or item.time < self._start:
                raise ValueError(
                    f"time is {given}, but the stream is at {self.time} and its window is "
                    f"{self._window} s; no reading can be older than that, or than the start"
                )
            self._prepare_for(item.control, item.sensor)
            calendar = self._calendar
            layout, row = self._buffer.take(entry_of(item, ranked))
            calendar.keep(given, item.time, self._buffer.history)
            if self._pace and self._pace.note(item.time):
                self._check_pace(self._pace)
            step = layout.step(row)
            if dated:
                vars(step)["time"] = calendar.shown(step.time)
        return step

    def _prepare_for(self, control: Any, sensor: Any = None) -> None:
        """The first control may show what a parameter named `time` is for; see `for_controls`."""
        unexpected = control is not None and not self._buffer.controls
        if unexpected and for_controls(self._tracker, sensor) is not self._tracker:
            lock = self._lock
            self.__setstate__(self.__getstate__() | {"by_position": True})
            self._lock = lock

    def _typical(self, control: Any = None) -> Array | None:
        """A control on which to try the dynamics."""
        latest = self._buffer.latest_control
        return (latest and latest.control) if control is None else as_vector(control, "control")

    def _check_pace(self, pace: Pace) -> None:
        if not self._warned:
            self._warned = self._diagnostics.check_steps(
                pace.shortest, pace.longest, self._typical()
            )
        if not (self._discrete or self._diagnostics.about_steps):
            self._pace = None

    def forecast(
        self,
        time: Time | None = None,
        *,
        control: ArrayLike | None = None,
        steps: int | None = None,
    ) -> Gaussian:
        """Return the prediction for `time`, without changing the stream.

        Parameters
        ----------
        time : float or date
            It may be left out if the model is discrete and `steps` is given.
        control : array_like, optional
            It acts in each step.
        steps : int, optional
            Get there in so many equal steps. By default one; but a discrete model takes as many
            as the time holds, if the stream's steps have been even.
        """
        with self._lock:
            self._prepare_for(control)
            end = self._end(time, steps)
            if steps is None and self._pace:
                count, sure = self._pace.steps_in(end - self._now)
                far = not (count == 1 and sure)
                if far and self._discrete and self._count_matters(end, control):
                    steps = count
                if steps and not sure:
                    _warn_of_count(count, "the stream's steps do not say how many fit")
                elif steps or (far and not self._discrete):
                    self._diagnostics.check_forecast(
                        steps or 1, end - self._now, self._typical(control)
                    )
            return self._predicted(end, steps or 1, control)

    def expect(
        self,
        time: Time | None = None,
        sensor: SensorModel | None = None,
        *,
        control: ArrayLike | None = None,
        context: ArrayLike | None = None,
        steps: int | None = None,
    ) -> Gaussian:
        """Return the reading that a step at `time` expects, without changing the stream.

        The covariance includes the nominal R, and any `slow_errors`. `sensor` and `context` are as
        in a `Measurement`. With `steps`, it is the reading after so many, as in `forecast`.
        """
        with self._lock:
            end = self._end(time, steps)
            far = steps is None and self._pace and self._pace.steps_in(end - self._now) != (1, True)
            if far and not self._discrete:
                self._diagnostics.check_forecast(1, end - self._now, self._typical(control))
            elif far and self._count_matters(end, control):
                _warn_of_count(1, "so would a reading at that time")
            last = {"sensor": sensor, "context": context}
            with self._buffer.trying(self._ahead(end, steps or 1, control, **last)) as engine:
                return expected_reading(engine)

    def _end(self, time: Time | None, steps: int | None) -> float:
        """Check how far to look ahead, and return that time in seconds."""
        if steps is not None:
            check_count(steps, "steps")
            if math.isnan(self._now):
                raise ValueError("steps count from the stream's time; give it a start or a reading")
        if time is None:
            if steps is None or not (self._pace and self._discrete):
                raise ValueError("time must be given, unless the model is discrete and steps is")
            return self._now + steps * self._pace.period
        end = self._calendar.seconds(time)
        if end < self._now:
            raise ValueError(f"time is {time}, but the stream is already at {self.time}")
        if steps and end == self._now:
            raise ValueError(f"time is {time}, where the stream is, which leaves no room for steps")
        return end

    def _ahead(
        self, end: float, steps: int, control: Any, sensor: Any = None, context: Any = None
    ) -> Iterator[Measurement]:
        nothing: Array = np.full(self._buffer.registry.channels(sensor), np.nan)
        last = Measurement(end, nothing, sensor, control=control, context=context)
        now = self._now
        yield from (at_seconds(last, now + (end - now) * k / steps) for k in range(1, steps))
        yield last

    def _predicted(self, end: float, steps: int, control: Any) -> Gaussian:
        with self._buffer.trying(self._ahead(end, steps, control)) as engine:
            return engine.belief.state

    def _count_matters(self, end: float, control: Any) -> bool:
        """A random walk never uses dt either, but its Q does."""
        one, two = (self._predicted(end, steps, control) for steps in (1, 2))
        moved = np.abs(one.mean - two.mean) > 1e-9 * one.std + 1e-14 * np.abs(one.mean)
        return bool(
            moved.any() or (np.abs(one.cov - two.cov) > 1e-9 * np.outer(one.std, one.std)).any()
        )

    def reset(self, state: Gaussian, *, time: Time | None = None) -> None:
        """Go on from a new belief, which holds at `time`, or else at the stream's.

        What the update has learned stays. No later reading can be older than this, and a run of
        surprises is over.
        """
        check_prior(state, self._layout.size, "state")
        with self._lock:
            now = self._now if time is None else self._calendar.seconds(time)
            if not math.isnan(now):
                self._calendar.start_at(self.time if time is None else time, now)
                self._start = now
            self._buffer.reset(Belief(now, state.mean, state.cov))
            if self._pace:
                self._pace.last = now

    def smoothed(self) -> Track:
        """Estimate each reading of the last `lag` seconds from all readings so far.

        It is the end of what `Filter.smooth` gives for them, except that an update decides again
        only the outliers within the lag.
        """
        if not self._lag:
            raise ValueError(
                "the stream keeps no readings to smooth; use stream(prior, lag=seconds)"
            )
        with self._lock:
            oldest = self._now - _SLACK * self._lag
            entries = [entry for entry in self._buffer.history if entry.time >= oldest]
            # A smoother that fails is dropped, since its engines are in mid-run.
            smoother = self._smoother or LagSmoother(self._tracker, self._layout.size)
            self._smoother = None
            track, self._smoother = smoother.smooth(entries), smoother
            if entries and not self._calendar.numeric:
                vars(track)["times"] = as_dates([self._calendar.shown(e.time) for e in entries])
        return track

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            own = {"filter": self._given, "window": self._window, "start": self._start}
            own["by_position"] = self._tracker is not self._given
            own |= {"lag": self._lag, "calendar": self._calendar.stored()}
            own["pace"] = self._pace and self._pace.stored()
            return {"format": FORMAT} | own | self._buffer.saved()

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, Stream)
        now, prior = state["belief"][0], Gaussian(*state["belief"][1:3])
        start, lag = None if math.isnan(now) else now, state.get("lag", 0.0)
        driven = any(item.control is not None for item, *_ in state.get("history", ()))
        given = state["filter"]
        tracker = for_controls(given) if driven or state.get("by_position") else given
        Stream.__init__(self, tracker, prior, start=start, window=state["window"], lag=lag)
        self._given, self._start = given, state["start"]
        if "calendar" in state:
            self._calendar = Calendar(*state["calendar"])
        if state.get("pace"):
            self._pace = Pace(*state["pace"])
        self._buffer.restore(state)

    def __repr__(self) -> str:
        return f"<Stream at t={self.time} after {self._buffer.steps} readings>"


def _warn_of_count(count: int, reason: str) -> None:
    warn(
        f"the model is discrete and goes {count} step{'s' * (count > 1)} ahead: {reason}; "
        "give steps= to choose"
    )

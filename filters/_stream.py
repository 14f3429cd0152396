"""Filtering one reading at a time."""

import math
import threading
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ssm.core.binding.describe import sees_control, takes_control
from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.support.checks import as_array, as_number
from ssm.core.support.publishing import top_level
from ssm.core.support.values import FORMAT, check_format
from ssm.core.track import Step

from ._engine.batch import as_start
from ._engine.engine import Belief
from ._engine.run import check_prior
from ._fusion.order import entry_of
from ._fusion.roster import Roster
from ._fusion.timeline import Timeline

if TYPE_CHECKING:
    from ._filter import Filter

SENSOR_LIMIT = 128
"""How many sensors a stream remembers. Beyond it, the one unused for longest starts afresh."""


@top_level
class Stream:
    """A running filter, from `Filter.stream`. Its memory is bounded, and it can be pickled.

    A step that raises leaves the stream as it was. Threads may share it; they take turns.
    Each step uses the Q and R that the models give at that moment.
    """

    def __init__(
        self, tracker: "Filter", prior: Gaussian, *, start: float | None = None, window: float = 0.0
    ) -> None:
        self._tracker, self._window = tracker, as_number(window, "window")
        if self._window < 0:
            raise ValueError(f"window must not be negative, but is {window}")
        signature, own = tracker._pool.take(tracker, prior)
        if signature == (None,):  # A user's model may change while the stream lasts.
            weakref.finalize(self, tracker._pool.give_back, signature, own).atexit = False
        check_prior(prior, own.layout.size)
        start = as_start(start)
        own.memory = own.fresh
        own.belief = Belief(math.nan if start is None else start, prior.mean, prior.cov)
        self._start = -math.inf if start is None else start
        roster = Roster(tracker, own, SENSOR_LIMIT)
        controlled = takes_control(tracker.dynamics) or sees_control(tracker.sensor)
        self._timeline = Timeline(tracker, roster, self._window, controlled)
        self._layout, self._shape, self._lock = own.layout, (own.channels,), threading.RLock()

    @property
    def time(self) -> float | None:
        """When `state` holds. None before the first reading, if no start was given."""
        with self._lock:
            time = self._timeline.engine.estimate.time
        return None if math.isnan(time) else time

    @property
    def state(self) -> Gaussian:
        """The current belief."""
        with self._lock:
            return self._timeline.engine.belief.state

    def step(
        self,
        time: float | Measurement,
        reading: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        context: ArrayLike | None = None,
    ) -> Step:
        """Take in one reading: ``step(time, reading)`` or ``step(measurement)``.

        A late reading is put in its place and the later ones are replayed; the result is then
        that of the latest reading. A control covers the whole time since the one before, so the
        readings in between are replayed under it.
        """
        if isinstance(time, Measurement):
            if reading is not None or control is not None or context is not None:
                raise ValueError(
                    "context, reading and control must be left out: a Measurement has its own"
                )
            return self._take(time, ranked=True)
        time, values = as_number(time, "time"), as_array(reading, "reading")
        if control is context is None and not self._window and values.shape == self._shape:
            with self._lock:
                row = self._timeline.append(time, values)
            if row is not None:
                return self._layout.step(row)
        return self._take(Measurement(time, values, control=control, context=context), ranked=False)

    def forecast(self, time: float, *, control: ArrayLike | None = None) -> Gaussian:
        """Return the prediction for `time`, in one step, without changing the stream."""
        nothing = Measurement(time, np.full(self._shape, np.nan), control=control)
        with self._lock:
            if nothing.time < self._timeline.engine.estimate.time:
                raise ValueError(f"time is {time}, but the stream is already at {self.time}")
            layout, row = self._timeline.peek(entry_of(nothing))
        return layout.step(row).state

    def _take(self, item: Measurement, ranked: bool) -> Step:
        with self._lock:
            now = self._timeline.engine.estimate.time
            if item.time < now - self._window or item.time < self._start:
                raise ValueError(
                    f"time is {item.time}, but the stream is at {now} and its window is "
                    f"{self._window} s; no reading can be older than that, or than the start"
                )
            layout, row = self._timeline.take(entry_of(item, ranked))
        return layout.step(row)

    def __getstate__(self) -> dict[str, Any]:
        own = {"filter": self._tracker, "window": self._window, "start": self._start}
        with self._lock:
            return {"format": FORMAT} | own | self._timeline.saved()

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, Stream)
        prior = Gaussian(*state["belief"][1:3])
        Stream.__init__(self, state["filter"], prior, window=state["window"])
        self._start = state["start"]
        self._timeline.restore(state)

    def __repr__(self) -> str:
        return f"<Stream at t={self.time} after {self._timeline.steps} readings>"

"""Filtering one reading at a time."""

import math
import weakref
from collections import deque
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.support.checks import as_array, as_number
from ssm.core.support.publishing import top_level
from ssm.core.support.values import FORMAT, check_format
from ssm.core.track import Step
from ssm.filters._engine.batch import Batch, as_start, from_measurement
from ssm.filters._engine.engine import Belief, Engine
from ssm.filters._engine.run import check_prior

if TYPE_CHECKING:
    from ssm.filters._filter import Filter

SENSOR_LIMIT = 128
"""How many sensors a stream remembers. Beyond it, the one unused for longest starts afresh."""


def sensor_key(sensor: Any) -> Any:
    """Equal sensors are one sensor. One that cannot be hashed is known by its identity."""
    try:
        hash(sensor)
    except TypeError:
        return id(sensor)
    return sensor


@top_level
class Stream:
    """A running filter, from `Filter.stream`. Its memory is constant, and it can be pickled.

    A step that raises leaves the stream as it was. Use a stream from one thread at a time.
    """

    def __init__(
        self, tracker: "Filter", prior: Gaussian, *, start: float | None = None, window: float = 0.0
    ) -> None:
        self._tracker, self._window = tracker, as_number(window, "window")
        if self._window < 0:
            raise ValueError(f"window must not be negative, but is {window}")
        signature, self._own = tracker._pool.take(tracker)
        if signature == (None,):  # A user's model may change while the stream lasts.
            weakref.finalize(self, tracker._pool.give_back, signature, self._own).atexit = False
        self._engine = self._own
        self._own.memory = self._own.fresh
        self._engines: dict[Any, Engine] = {}
        check_prior(prior, self._own.layout.size)
        start = as_start(start)
        self._own.belief = Belief(math.nan if start is None else start, prior.mean, prior.cov)
        self._steps, self._start = 0, -math.inf if start is None else start
        # Each reading in the window, with the belief and its sensor's memory just before it.
        self._history: deque[tuple[Measurement, Belief, dict[str, Any]]] = deque()
        self._batch = Batch(np.zeros(1), np.zeros((1, self._own.channels)))
        self._rows = np.zeros((1, self._own.layout.length))
        self._shape, self._ready = (self._own.channels,), False

    @property
    def time(self) -> float | None:
        """When `state` holds. None before the first reading, if no start was given."""
        time = self._engine.estimate.time
        return None if math.isnan(time) else time

    @property
    def state(self) -> Gaussian:
        """The current belief."""
        return self._engine.belief.state

    def step(
        self,
        time: float | Measurement,
        reading: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
    ) -> Step:
        """Take in one reading: ``step(time, reading)`` or ``step(measurement)``.

        A late reading is put in its place and the later ones are replayed; the result is then
        that of the latest reading.
        """
        if isinstance(time, Measurement):
            if reading is not None or control is not None:
                raise ValueError("reading and control must be left out: a Measurement has its own")
            return self._take(time)
        time, values = as_number(time, "time"), as_array(reading, "reading")
        usual = control is None and not self._window and values.shape == self._shape
        if not (usual and self._engine is self._own and time >= self._own.estimate.time):
            return self._take(Measurement(time, values, control=control))
        if not self._ready:
            self._own.load(self._batch, self._rows)
            self._ready = True
        self._batch.times[0], self._batch.readings[0] = time, values
        self._advance(self._own)
        return self._own.layout.step(self._rows[0].copy())

    def forecast(self, time: float, *, control: ArrayLike | None = None) -> Gaussian:
        """Return the prediction for `time`, in one step, without changing the stream."""
        nothing = Measurement(time, np.full(self._shape, np.nan), control=control)
        if nothing.time < self._engine.estimate.time:
            raise ValueError(f"time is {time}, but the stream is already at {self.time}")
        belief, memory, steps = self._engine.belief, self._own.memory, self._steps
        try:
            return self._apply(nothing).state
        finally:
            self._engine.belief, self._own.memory, self._steps = belief, memory, steps

    def _advance(self, engine: Engine) -> None:
        table = engine.table
        table.first, table.last = 0, 1
        try:
            engine.forward.run(table)
        except Exception as error:
            raise engine.explained(error, self._steps, table.times.vector[0]) from (
                error.__cause__ if isinstance(error, FilterError) else error
            )
        self._steps += 1

    def _engine_of(self, sensor: Any) -> Engine:
        if sensor is None or (key := sensor_key(sensor)) == sensor_key(self._own.sensor):
            return self._own
        engine = self._engines.pop(key, None)
        if engine is None:
            engine = Engine(self._tracker, sensor)
            engine.memory = engine.fresh
        self._engines[key] = engine
        if len(self._engines) > SENSOR_LIMIT:
            del self._engines[next(iter(self._engines))]
        return engine

    def _apply(self, item: Measurement) -> Step:
        engine, belief = self._engine_of(item.sensor), self._engine.belief
        rows = np.empty((1, engine.layout.length))
        engine.load(from_measurement(self._tracker, engine.sensor, engine.channels, item), rows)
        self._ready = False
        engine.belief = belief._replace(time=item.time) if math.isnan(belief.time) else belief
        try:
            self._advance(engine)
        except BaseException:
            engine.belief = belief
            raise
        self._engine = engine
        return engine.layout.step(rows[0])

    def _take(self, item: Measurement) -> Step:
        now = self._engine.estimate.time
        if item.time < now - self._window or item.time < self._start:
            raise ValueError(
                f"time is {item.time}, but the stream is at {now} and its window is "
                f"{self._window} s; no reading can be older than that, or than the start"
            )
        if not self._window:
            return self._apply(item)
        later = self._rewind(item.time)
        if later and item.control is None:
            item = attrs.evolve(item, control=later[0].control)
        kept = len(self._history)
        try:
            step = self._replay([item, *later])[-1]
        except BaseException:
            while len(self._history) > kept:
                self._undo()
            self._replay(later)
            raise
        while self._history[0][0].time < step.time - self._window:
            self._history.popleft()
        return step

    def _undo(self) -> Measurement:
        item, self._engine.belief, memory = self._history.pop()
        self._engine_of(item.sensor).memory = memory
        self._steps -= 1
        return item

    def _rewind(self, time: float) -> list[Measurement]:
        undone = []
        while self._history and self._history[-1][0].time > time:
            undone.append(self._undo())
        return undone[::-1]

    def _replay(self, items: list[Measurement]) -> list[Step]:
        steps = []
        for item in items:
            before = (item, self._engine.belief, self._engine_of(item.sensor).memory)
            steps.append(self._apply(item))
            self._history.append(before)
        return steps

    def __getstate__(self) -> dict[str, Any]:
        engines = [self._own, *self._engines.values()]
        return {
            "format": FORMAT,
            "filter": self._tracker,
            "window": self._window,
            "start": self._start,
            "steps": self._steps,
            "belief": tuple(self._engine.belief),
            "sensors": [(engine.sensor, engine.memory) for engine in engines],
            "history": [(item, tuple(belief), memory) for item, belief, memory in self._history],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, Stream)
        belief = Belief(*state["belief"])
        Stream.__init__(self, state["filter"], belief.state, window=state["window"])
        self._own.belief, self._start, self._steps = belief, state["start"], state["steps"]
        for sensor, memory in state["sensors"]:
            self._engine_of(sensor).memory = memory
        self._history.extend((item, Belief(*old), memory) for item, old, memory in state["history"])

    def __repr__(self) -> str:
        return f"<Stream at t={self.time} after {self._steps} readings>"

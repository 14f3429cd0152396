"""Running an assembled filter over batches of readings, and keeping it between runs."""

import itertools
import math
import operator
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ssm.core.errors import FilterError, ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.jit.compiled import inputs_of
from ssm.core.jit.ownership import users_parts_of_filter
from ssm.core.modes import modes_of
from ssm.core.native import Hook, Indices, Matrix
from ssm.core.spec.dynamics import EVEN, DynamicsDiagnostics
from ssm.core.support.checks import Array
from ssm.core.support.parallel import stop_if_abandoned

from .._step.consider import restore, stored
from .._step.single import new_pass
from .._step.table import Table
from .assembly import Assembly
from .batch import Batch, check_prior
from .spec import FilterSettings, filter_spec

Progress = Callable[[int], object]
_SLICE_SECONDS = 0.1
"""How long the kernels run before Python gets to see a Ctrl-C."""
_OPTIONAL = ("controls", "variances", "anchors", "contexts", "noises")


class Belief(NamedTuple):
    time: float
    mean: Array
    cov: Array
    consider: Array | None = None
    """What slow errors have done to it so far. Its first rows add to the covariance."""
    carried: tuple[Any, ...] | None = None
    """The Gaussians that it is the moments of, if the filter carries several."""

    def stored(self) -> tuple[Any, ...]:
        """Return a plain tuple, so that no pickle names a private class."""
        return self[: 5 if self.carried else 4]

    @property
    def state(self) -> Gaussian:
        consider = 0.0 if self.consider is None else self.consider[: len(self.cov)]
        return Gaussian(self.mean, self.cov + consider)


class Engine:
    """Runs batches of one sensor's readings. It holds state, so each run or stream has its own."""

    def __init__(
        self,
        tracker: FilterSettings,
        sensor: Any,
        width: int | None = None,
        size: int | None = None,
    ) -> None:
        spec = filter_spec(tracker, sensor, size)
        channels = spec.sensor.channels
        self.sensor, self.channels, self.width = sensor, channels, width or channels
        self.parts = {"sensor": sensor} | {
            name: getattr(tracker, name) for name in ("dynamics", "integrator", "update")
        }
        self.spec, self.covariance = spec, spec.sensor.covariance
        self.diagnostics = DynamicsDiagnostics(spec.dynamics)
        self.counts_steps = self.diagnostics.about_steps
        """Or may do so, for all that is known."""
        self.edits: Any = None  # A stream's watch on the user's models.
        self.assembly = assembly = Assembly(tracker, sensor, spec, self.width)
        self.pipeline, self.layout = assembly.pipeline, assembly.layout
        self.python, self.estimate = assembly.python, assembly.forecast.belief
        self.hypotheses = several = None
        self.forward = new_pass(self.pipeline, carry=self.pipeline.slow)
        if self.layout.modes or tracker.components > 1:
            from .mixture_filter import MixtureFilter

            self.hypotheses = several = MixtureFilter(tracker, assembly)
            self.forward = several.forward
        self._allocate_table()
        self.fresh: dict[str, Any] = {
            "memory": assembly.update.memory,
            "learned": self.python.first_learned
            if self.python
            else np.array(list(assembly.update.learned.values())),
            "streaks": np.zeros(channels, np.int64),
            "last_seen": np.zeros(channels, np.int64),
            "steps": 0,
            "lost_since": 0,
            "python": (None, {}),
        }
        points = self.pipeline.motion.moving.unit.array.size
        operations = 2000 + 8 * self.width**3 + 8 * points * (self.layout.size + channels)
        operations *= 5 * several.most if several else 1
        self._first_slice = max(1, int(4e8) // operations)

    def _allocate_table(self) -> None:
        names = ("times", "readings", "results", *_OPTIONAL)
        empty: dict[str, Any] = {name: Matrix() for name in names}
        self.table = Table(**empty, channels=Indices())
        self._first_anchors = self.pipeline.anchors.array.copy()
        self._plain, self._holds_one = True, False
        self._one = Batch(np.zeros(1), np.zeros((1, self.width))), np.zeros((1, self.layout.length))
        # Views that last, since making one takes as long as copying it.
        watch, estimate = self.pipeline.watch, self.estimate
        self._mean, self._cov = estimate.mean.vector, estimate.cov.array
        self._streaks, self._last_seen = watch.streaks.vector, watch.last_seen.vector
        self._time, self._reading, self._row = (
            self._one[0].times,
            self._one[0].readings[0],
            self._one[1][0],
        )

    @property
    def belief(self) -> Belief:
        estimate = self.estimate
        consider = stored(self.pipeline.consider) if self.pipeline.slow.code else None
        carried = self.hypotheses.carried if self.hypotheses else None
        return Belief(estimate.time, self._mean.copy(), self._cov.copy(), consider, carried)

    @belief.setter
    def belief(self, belief: Belief) -> None:
        self.estimate.time, self._mean[:], self._cov[:] = belief[:3]
        if self.pipeline.slow.code:
            restore(self.pipeline.consider, belief.consider)
        if self.hypotheses:
            self.hypotheses.carried = belief.carried

    @property
    def memory(self) -> dict[str, Any]:
        """All that has been learned about this sensor, as plain data. Streams store this."""
        step, watch = self.pipeline.step, self.pipeline.watch
        memory = {
            "memory": step.memory.kept.array.copy(),
            "learned": step.decisions.learned.vector.copy(),
            "streaks": self._streaks.copy(),
            "last_seen": self._last_seen.copy(),
            "steps": watch.steps,
            "lost_since": watch.lost_since,
            "python": self.python.memory if self.python else (None, {}),
        }
        if self.python:
            memory["reports"] = self.python.reports.stored()
        return memory

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        step, watch = self.pipeline.step, self.pipeline.watch
        step.memory.kept.fill(memory["memory"])
        step.decisions.learned.fill(memory["learned"])
        self._streaks[:], self._last_seen[:] = memory["streaks"], memory["last_seen"]
        watch.steps, watch.lost_since = memory["steps"], memory["lost_since"]
        if self.python:
            self.python.memory = memory["python"]
            self.python.reports.restore(memory.get("reports"), memory["learned"])

    def start_afresh(self) -> None:
        """Forget all that an earlier run has left."""
        self.memory = self.fresh
        if self.counts_steps:
            self.table.shortest, self.table.longest = math.inf, 0.0
        if self.assembly.keeps_notes:
            self.assembly.start_afresh()

    def check_steps(self, controls: Array | None, others: Iterable["Engine"] = ()) -> bool:
        """Warn if a model that counts steps has taken uneven ones, and return whether it has."""
        if not self.counts_steps:
            return False
        shortest, longest = self.table.shortest, self.table.longest
        for engine in others:
            shortest = min(shortest, engine.table.shortest)
            longest = max(longest, engine.table.longest)
        if not longest > EVEN * shortest:
            return False
        control = None if controls is None else np.nan_to_num(controls[-1])
        return self.diagnostics.check_steps(shortest, longest, control)

    def rebind(self, sensor: Any, dynamics: Any = None) -> None:
        """Go on with other models, which declare the same as these but for R."""
        self.sensor = self.parts["sensor"] = sensor
        self.assembly.rebind(sensor, dynamics)
        self._first_anchors = self.pipeline.anchors.array.copy()

    def retune(self, covariance: Array) -> None:
        """Go on with another nominal R."""
        self.covariance, reading = covariance, self.pipeline.observer.reading
        reading.nominal.fill(covariance)
        reading.stale = True
        self.assembly.retune(covariance)

    def load(self, batch: Batch, results: Array) -> None:
        """Point the table at a batch and at the rows for its results."""
        table, pipeline = self.table, self.pipeline
        table.times.share(batch.times[None])
        table.readings.share(batch.readings)
        table.results.share(results)
        plain = all(map(operator.is_, batch[2:], itertools.repeat(None)))
        if not (plain and self._plain):
            for name in ("channels", *_OPTIONAL):
                getattr(table, name).share(getattr(batch, name))
            reading = pipeline.observer.reading
            reading.nominal.fill(self.covariance if batch.noise is None else batch.noise)
            reading.brings_noise = batch.noise is not None or batch.noises is not None
            reading.stale = True
            if batch.contexts is not None:
                reading.context.share(np.empty((1, batch.contexts.shape[1])))
            pipeline.anchors.fill(self._first_anchors)
            self.assembly.follow_anchors(batch.anchors is not None)
        self._plain, self._holds_one = plain, False

    def unload(self) -> None:
        """Let go of the caller's arrays."""
        self._holds_one = False
        for matrix in (self.table.times, self.table.readings, self.table.results):
            matrix.share(None)

    def advance(self, time: float, reading: Array, step: int, batch: Batch | None = None) -> Array:
        """Take a reading and return its row. One with more than values needs a `batch`."""
        table = self.table
        if batch or not self._holds_one:
            self.load(batch or self._one[0], self._one[1])
            table.last, self._holds_one = 1, not batch
        self._time[0], self._reading[...], table.first = time, reading, 0
        try:
            self.forward.run(table)
        except Warning:  # The caller has asked for warnings to be raised.
            raise
        except Exception as error:
            raise self.explained(error, step, time) from (
                error.__cause__ if isinstance(error, FilterError) else error
            )
        row: Array = self._row.copy()
        return row

    def sweep(self, hook: Hook, first_step: int, progress: Progress | None, backward: bool) -> None:
        """Run a pass over the loaded rows: one call, unless it is long enough to need slices."""
        table, rows, size = self.table, len(self.table.results.array), self._first_slice
        done = 0
        while done < rows:
            count, began = min(size, rows - done), time.perf_counter()
            table.first = rows - done - count if backward else done
            table.last = table.first + count
            try:
                hook.run(table)
            except Warning:
                raise
            except Exception as error:
                row = table.last - 1 if backward else table.first
                raise self.explained(error, first_step + row, table.times.vector[row]) from (
                    error.__cause__ if isinstance(error, FilterError) else error
                )
            done += count
            stop_if_abandoned()
            if progress:
                progress(count)
            if done < rows:
                took = time.perf_counter() - began + 1e-9
                size = math.ceil(count * min(4.0, _SLICE_SECONDS / took))

    def explained(self, error: Exception, step: int | None, moment: float) -> FilterError:
        """Say which step and which component an error came from."""
        which = "the expected reading" if step is None else f"step {step}"
        where, message = f"{which} (t={moment:.15g})", str(error)
        parts, culprit = dict(self.parts), type(self.sensor).__name__
        for mode, motion in zip(modes_of(parts["dynamics"]), self.assembly.motions, strict=True):
            if motion.busy:
                parts["dynamics"], culprit, motion.busy = mode, type(mode).__name__, False
        if not isinstance(error, FilterError):  # Only a @compiled model raises its own.
            return ModelError(f"{where}: {culprit} raised {type(error).__name__}: {message}")
        for role, part in parts.items():
            message = message.replace(f"{{{role}}}", type(part).__name__)
        return type(error)(f"{where}: {message}")


IDLE_LIMIT = 64


class Pool:
    """Idle engines of a filter's own sensor. Safe to share between threads."""

    def __init__(self) -> None:
        self._idle: deque[tuple[Any, Engine]] = deque(maxlen=IDLE_LIMIT)
        self._users_parts: list[Any] | None = None

    def take(
        self, tracker: FilterSettings, prior: Any, width: int | None = None
    ) -> tuple[Any, Engine]:
        """Return an engine, and all it depends on that may change; None if that is unknown."""
        if self._users_parts is None:
            self._users_parts = users_parts_of_filter(tracker)
        inputs = [inputs_of(part) for part in self._users_parts]
        size = None
        if inputs:  # A user's model may leave the size of the state to the prior.
            check_prior(prior, None)
            size = len(prior.mean)
        signature = None if None in inputs else (width, *((size, each) for each in inputs))
        try:
            while (kept := self._idle.pop())[0] != signature:
                pass
        except IndexError:
            return signature, Engine(tracker, tracker.sensor, width, size)
        if inputs:
            kept[1].assembly.forget_process_noise()
        return kept

    @property
    def has_users_parts(self) -> bool:
        """Known once an engine has been taken."""
        return bool(self._users_parts)

    def give_back(self, signature: Any, engine: Engine) -> None:
        if signature is not None:
            self._idle.append((signature, engine))

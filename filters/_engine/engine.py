"""A filter wired to one sensor: all its memory allocated, all its parts turned into hooks."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssm.core.binding.methods import bind, is_built_in, new_evaluation
from ssm.core.errors import FilterError, ModelError
from ssm.core.native import Hook, Indices, Matrix
from ssm.core.support.checks import Array
from ssm.filters._conditioning.joint import new_joint
from ssm.filters._conditioning.work import new_work
from ssm.filters._engine.batch import Batch
from ssm.filters._engine.pairing import pair
from ssm.filters._engine.python_update import PythonUpdate
from ssm.filters._engine.results import Layout
from ssm.filters._integrators.binding import new_transform
from ssm.filters._loop.forward import Pipeline, filter_rows
from ssm.filters._loop.hindsight import Hindsight
from ssm.filters._loop.lockout import Inflation, Watch, inflate
from ssm.filters._loop.observe import Reading, observe
from ssm.filters._loop.predict import Motion, predict
from ssm.filters._loop.relinearize import relinearized
from ssm.filters._loop.table import Table
from ssm.filters._updates.base import Binding, BuiltInUpdate, Setting

if TYPE_CHECKING:
    from ssm.filters._filter import Filter

Progress = Callable[[int], object]
_SLICE_SECONDS = 0.1
"""How long the kernels run before Python gets to see a Ctrl-C."""


class Belief(NamedTuple):
    time: float
    mean: Array
    cov: Array


class Engine:
    """Runs batches of one sensor's readings. It holds state, so each run or stream has its own."""

    def __init__(self, tracker: "Filter", sensor: Any, width: int | None = None) -> None:
        pairing = pair(tracker, sensor)
        size, channels = len(pairing.names), len(pairing.covariance)
        self.sensor, self.channels, self.width = sensor, channels, width or channels
        self.parts = {"sensor": sensor} | {
            name: getattr(tracker, name) for name in ("dynamics", "integrator", "update")
        }
        self.covariance = pairing.covariance
        sensing = new_transform(
            tracker.integrator, sensor, "measure", (size, channels), pairing.reading_angles
        )
        declared, strays = pairing.sources.shape[1], pairing.strays
        work = new_work(sensing, self.width, declared + len(strays))
        self._bind_update(
            tracker.update, Setting(self.width, self.covariance, pairing.sources, strays, work)
        )
        motion = _new_motion(tracker, size, pairing.state_angles)
        reading = self._new_reading(motion, pairing.common_offset)
        inflation = Inflation(stretch=Matrix(1, size))
        geometry = getattr(sensing.function.settings, "geometry", None)
        self.line = Pipeline(
            motion=motion,
            predict=Hook.to(predict),
            reading=reading,
            anchors=geometry.anchors if geometry and is_built_in(sensor, "measure") else Matrix(),
            observe=Hook.to(observe, reading),
            work=work,
            correct=Hook.nothing(),
            watch=Watch(
                patience=tracker.patience,
                streaks=Indices(1, channels),
                last_seen=Indices(1, channels),
            ),
            inflation=inflation,
            inflate=Hook.to(inflate, inflation) if tracker.recover else Hook.nothing(),
            first_memory=Matrix.of(self.binding.memory),
        )
        self._passes = tracker.relinearize
        self.line.correct = self._relinearized(self.binding.correct)
        if self.python:
            self.python.line = self.line
        self.forward = Hook.to(filter_rows, self.line)
        faults = (declared, 2 * (declared + len(strays))) if self.binding.reports_faults else (0, 0)
        work.faults.fill(np.zeros(faults[1]))
        self.layout = Layout(
            pairing.names, pairing.state_angles, self.width, faults, list(self.binding.learned)
        )
        self._allocate_table()
        self.fresh: dict[str, Any] = {
            "memory": self.binding.memory,
            "learned": np.array(list(self.binding.learned.values())),
            "streaks": np.zeros(channels, np.int64),
            "last_seen": np.zeros(channels, np.int64),
            "steps": 0,
            "lost_since": 0,
            "python": (None, {}),
        }
        operations = 2000 + 8 * self.width**3 + 8 * sensing.unit.array.size * (size + channels)
        self._first_slice = max(1, int(4e8) // operations)

    def _bind_update(self, update: Any, setting: Setting) -> None:
        self.python = None if is_built_in(update, "correct") else PythonUpdate(update, setting)
        built_in = isinstance(update, BuiltInUpdate)
        self.binding: Binding = update._hook(setting) if built_in else Binding(Hook.nothing())
        if self.python:
            self.binding = self.binding._replace(correct=self.python.hook, hindsight=None)

    def _new_reading(self, motion: Motion, common_offset: bool) -> Reading:
        width = self.width
        return Reading(
            mean=motion.predicted_mean,
            cov=motion.predicted_cov,
            values=Matrix(1, width),
            channels=Indices(1, width),
            variances=Matrix(1, width),
            nominal=Matrix.of(self.covariance),
            robust=getattr(self.parts["update"], "_robust", True),
            common_offset=common_offset,
            usable=Indices(1, width),
            slots=Indices(1, width),
            innovations=Matrix(1, width),
            predicted=Matrix(1, width),
            surprises=Matrix(1, width),
        )

    def _allocate_table(self) -> None:
        names = ("times", "readings", "results", "controls", "variances", "anchors")
        empty: dict[str, Any] = {name: Matrix() for name in names}
        self.table = Table(**empty, channels=Indices())
        self._first_anchors = self.line.anchors.array.copy()
        self._plain = True

    def _relinearized(self, correct: Hook) -> Hook:
        return relinearized(correct, self.line, self.sensor, self._passes)

    @cached_property
    def hindsight(self) -> Hindsight:
        size, points = self.layout.size, len(self.line.motion.moving.unit.array)
        hooks = self.binding.hindsight
        revisit, replay = hooks() if hooks else (Hook.nothing(), Hook.nothing())
        return Hindsight(
            line=self.line,
            joint=new_joint(size, size, points),
            noise=Matrix(size, size),
            no_weights=Matrix(),
            revisit=revisit,
            replay=self._relinearized(replay) if hooks else replay,
        )

    @property
    def belief(self) -> Belief:
        motion = self.line.motion
        return Belief(motion.time, motion.mean.vector.copy(), motion.cov.array.copy())

    @belief.setter
    def belief(self, belief: Belief) -> None:
        motion = self.line.motion
        motion.time = belief.time
        motion.mean.fill(belief.mean)
        motion.cov.fill(belief.cov)

    @property
    def memory(self) -> dict[str, Any]:
        """All that has been learned about this sensor, as plain data. Streams store this."""
        work, watch = self.line.work, self.line.watch
        return {
            "memory": work.memory.array.copy(),
            "learned": work.learned.vector.copy(),
            "streaks": watch.streaks.vector.copy(),
            "last_seen": watch.last_seen.vector.copy(),
            "steps": watch.steps,
            "lost_since": watch.lost_since,
            "python": self.python.memory if self.python else (None, {}),
        }

    @memory.setter
    def memory(self, memory: dict[str, Any]) -> None:
        work, watch = self.line.work, self.line.watch
        work.memory.fill(memory["memory"])
        work.learned.fill(memory["learned"])
        watch.streaks.fill(memory["streaks"])
        watch.last_seen.fill(memory["last_seen"])
        watch.steps, watch.lost_since = memory["steps"], memory["lost_since"]
        if self.python:
            self.python.memory = memory["python"]

    def load(self, batch: Batch, results: Array) -> None:
        """Point the table at a batch and at the rows for its results."""
        table, line = self.table, self.line
        table.times.share(batch.times[None])
        table.readings.share(batch.readings)
        table.results.share(results)
        plain = all(extra is None for extra in batch[2:])
        if not (plain and self._plain):
            for name in ("controls", "channels", "variances", "anchors"):
                getattr(table, name).share(getattr(batch, name))
            line.reading.nominal.fill(self.covariance if batch.noise is None else batch.noise)
            line.reading.stale = True
            line.anchors.fill(self._first_anchors)
        self._plain = plain

    def unload(self) -> None:
        """Let go of the caller's arrays."""
        for matrix in (self.table.times, self.table.readings, self.table.results):
            matrix.share(None)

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
            except Exception as error:
                row = table.last - 1 if backward else table.first
                raise self.explained(error, first_step + row, table.times.vector[row]) from (
                    error.__cause__ if isinstance(error, FilterError) else error
                )
            done += count
            if progress:
                progress(count)
            size = math.ceil(
                count * min(4.0, _SLICE_SECONDS / (time.perf_counter() - began + 1e-9))
            )

    def explained(self, error: Exception, step: int, moment: float) -> FilterError:
        """Say which step and which component an error came from."""
        where, message = f"step {step} (t={moment:.15g})", str(error)
        if not isinstance(error, FilterError):  # Only a @compiled model raises its own.
            models = [type(self.parts[role]).__name__ for role in ("dynamics", "sensor")]
            culprit = models[not self.line.motion.busy]
            return ModelError(f"{where}: {culprit} raised {type(error).__name__}: {message}")
        for role, part in self.parts.items():
            message = message.replace(f"{{{role}}}", type(part).__name__)
        return type(error)(f"{where}: {message}")


def _new_motion(tracker: "Filter", size: int, angles: tuple[int, ...]) -> Motion:
    moving = new_transform(tracker.integrator, tracker.dynamics, "propagate", (size, size), angles)
    noise = new_evaluation(size, size, size)
    noise.dt = math.nan
    return Motion(
        moving=moving,
        process_noise=bind(tracker.dynamics, "process_noise", noise),
        noise=noise,
        weighted=Matrix(*moving.spread.array.shape),
        mean=Matrix(1, size),
        cov=Matrix(size, size),
        predicted_mean=Matrix(1, size),
        predicted_cov=Matrix(size, size),
    )

"""Filtering and smoothing a whole record, which may pass through several sensors' engines."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.modes import check_period, switching_of
from ssm.core.native import Hook
from ssm.core.sparse import SparseReadings
from ssm.core.support.checks import Array
from ssm.core.track import Track, mark_common_offsets

from .._smooth.consider import ConsiderHistory
from .._smooth.forward import backward_kernel_length, new_backward_kernel, record_kernel
from .._smooth.history import History, new_history
from .._smooth.rts import lag_writer, new_rts_pass, smooth_rows
from .._step.single import new_pass
from .batch import Batch, Extras, as_start, check_prior, from_arrays, from_sparse
from .dates import Timing
from .engine import Belief, Engine, Progress
from .results import joined
from .spec import FilterSettings

HINDSIGHT_PASSES = 5
"""The most times that the smoother decides the outliers again."""


def start_of(times: Array, start: float | None) -> float:
    """Return when the prior holds."""
    first = float(times[0]) if len(times) else start or 0.0
    if start is not None and start > first:
        raise ValueError(f"start is {start}, which is after the first reading at t={first}")
    return first if start is None else start


class Run:
    """Batches in time order, each with the engine of its sensor and the rows of its results.

    Where sensors share an engine, `turns` are called with each batch's index, before and after it.
    If the prior is the moments of a stream's belief, `before` has the rest of that.
    """

    def __init__(
        self,
        prior: Gaussian,
        start: float | None,
        batches: Sequence[tuple[Engine, Batch]],
        progress: Progress | None = None,
        turns: tuple[Callable[[int], object], Callable[[int], object]] | None = None,
        before: Belief | None = None,
    ) -> None:
        check_prior(prior, batches[0][0].layout.size)
        began, rest = start_of(batches[0][1].times, start), before[3:] if before else ()
        self._prior = Belief(began, prior.mean, prior.cov, *rest)
        if not before and (switching := switching_of(batches[0][0].parts["dynamics"])):
            check_period(switching, np.concatenate([[began], *(b.times for _, b in batches)]))
        self._progress, self._turns = progress, turns
        self._parts, step = [], 0
        for engine, batch in batches:
            rows = np.empty((len(batch.times), engine.layout.length))
            self._parts.append((engine, batch, rows, step))
            step += len(rows)
        self._steps = step
        self._lags: Array | None = None
        self._slow: ConsiderHistory | None = None
        self._engines = {engine for engine, _ in batches}
        for engine in self._engines:
            engine.start_afresh()

    def _sweep(
        self, hook: Callable[[Engine], Hook], backward: bool = False, counted: bool = True
    ) -> None:
        """Run one pass over all batches, handing the belief from engine to engine."""
        previous, turns = None, None if backward else self._turns
        for index, (engine, batch, rows, step) in enumerate(self._parts[:: -1 if backward else 1]):
            if turns:
                turns[0](index)
            if engine is not previous and not backward:
                engine.belief = previous.belief if previous else self._prior
            engine.load(batch, rows)
            try:
                engine.sweep(hook(engine), step, self._progress if counted else None, backward)
            finally:
                engine.unload()
            if turns:
                turns[1](index)
            previous = engine

    def filter(self) -> "Run":
        self._sweep(lambda engine: engine.forward)
        return self

    def _smooth_once(self, history: History, replays: Mapping[Engine, Hook]) -> None:
        """Go forward, under the rows' decisions if there are `replays`, and then back."""
        last_kernel, history.top, passes = new_backward_kernel(len(self._prior.mean)), 0, {}
        for engine in self._engines:
            pipeline, recorder = engine.pipeline, engine.assembly.recorder
            hooks = {
                "record": Hook.to(
                    record_kernel, recorder.replaced(backward=last_kernel, history=history)
                )
            }
            if self._slow:
                hooks["carry"] = self._slow.recorder(pipeline.slow, pipeline.recovery.inflation)
            if replays:
                hooks["replay"] = replays[engine]
            passes[engine] = new_pass(pipeline, **hooks)
        self._sweep(passes.__getitem__)
        last = self._parts[-1][0]
        space = last.pipeline.motion.moving.inputs
        write_lag = Hook.nothing() if self._lags is None else lag_writer(self._lags)
        hook = Hook.to(
            smooth_rows, new_rts_pass(space, last.estimate, last_kernel, history, write_lag)
        )
        self._sweep(lambda engine: hook, backward=True)

    def smooth(self) -> "Run":
        """Filter and smooth; then, while it changes anything, decide again and repeat."""
        first = self._parts[0][0]
        if first.layout.details:
            self._lags = np.full((self._steps, *self._prior.cov.shape), np.nan)
        if first.pipeline.slow.code:
            self._slow = ConsiderHistory(first.pipeline.consider, self._steps)
        if not first.hypotheses:
            history = new_history(self._steps * backward_kernel_length(len(self._prior.mean)))
            self._until_settled(functools.partial(self._smooth_once, history))
        elif self._steps:
            from .mixture_smoother import MixtureSmoother

            engines = [engine for engine, *_ in self._parts]
            smoother = MixtureSmoother(self._sweep, engines, self._steps)
            self._until_settled(smoother.smooth_once)
            smoother.finish(self._slow, self._lags)
        if self._slow:
            hook = self._slow.backward_pass()
            self._sweep(lambda engine: hook, backward=True, counted=False)
        return self

    def _until_settled(self, smooth_once: Callable[[Mapping[Engine, Hook]], None]) -> None:
        smooth_once({})
        heard = [engine for engine in self._engines if engine.assembly.has_decided]
        found = {engine: engine.assembly.hindsight_passes() for engine in self._engines}
        passes = {engine: each for engine, each in found.items() if each}
        if not heard or len(passes) < len(found):
            return
        for _ in range(HINDSIGHT_PASSES):
            before = [rows[:, engine.layout.outliers].copy() for engine, _, rows, _ in self._parts]
            self._sweep(lambda engine: passes[engine][0])
            smooth_once({engine: replay for engine, (_, replay) in passes.items()})
            if all(
                np.abs(rows[:, engine.layout.outliers] - old).max(initial=0.0) < 0.01
                for (engine, _, rows, _), old in zip(self._parts, before, strict=True)
            ):
                break

    def track(self, order: Sequence[int] | None = None) -> Track:
        """Return the results of the batches, in the `order` given if there is one."""
        for engine, batch, rows, _ in self._parts:
            if batch.given_slots is not None:
                engine.layout.move_slots(rows, batch.given_slots)
        parts = self._parts if order is None else [self._parts[index] for index in order]
        track = joined([engine.layout.track(rows) for engine, _, rows, _ in parts])
        if self._turns:  # The rows may be of any sensor.
            offsets = [engine.spec.sensor.common_offset for engine, *_ in parts]
            mark_common_offsets(track, np.repeat(offsets, [len(rows) for _, _, rows, _ in parts]))
        if self._lags is not None:  # Only rows of one time change places, and they share a state.
            vars(track)["lag_covs"] = self._lags
        return track


def pieces(
    tracker: FilterSettings,
    prior: Gaussian,
    timing: Timing,
    extras: Extras,
    steps: int,
    progress: Progress | None,
) -> Iterator[Track]:
    """Yield the track, so many `steps` at a time, from one engine that nothing else may use."""
    readings, began = timing.readings, as_start(timing.start)
    width = readings.values.shape[1] if isinstance(readings, SparseReadings) else None
    signature, engine = tracker._pool.take(tracker, prior, width)
    laid_out: Any = from_sparse if width else from_arrays
    batch = laid_out(tracker, engine.spec, readings, timing.times, began, extras)
    warned = False
    for first in range(0, len(batch.times), steps):
        rows = slice(first, first + steps)
        piece = _rows_of(batch, rows)
        if first:
            track = _continued(engine, piece, first, progress)
        else:
            track = Run(prior, began, [(engine, piece)], progress).filter().track()
        warned = warned or engine.check_steps(piece.controls)
        yield (
            track
            if timing.dates is None
            else timing._replace(dates=timing.dates[rows]).shown(track)
        )
    tracker._pool.give_back(signature, engine)


def _rows_of(batch: Batch, rows: slice) -> Batch:
    arrays = {name: array for name, array in batch._asdict().items() if array is not None}
    return batch._replace(**{name: arrays[name][rows] for name in arrays if name != "noise"})


def _continued(engine: Engine, batch: Batch, first: int, progress: Progress | None) -> Track:
    """The engine still holds the belief, and all that it has learned."""
    rows = np.empty((len(batch.times), engine.layout.length))
    engine.load(batch, rows)
    engine.sweep(engine.forward, first, progress, backward=False)
    engine.unload()
    if batch.given_slots is not None:
        engine.layout.move_slots(rows, batch.given_slots)
    return engine.layout.track(rows)

"""Filtering and smoothing a whole record, which may pass through several sensors' engines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.modes import check_period, switching_of
from ssm.core.native import Hook
from ssm.core.support.checks import Array
from ssm.core.track import Track

from .._slow.binding import SlowHistory
from .._smoothing.backward import new_backward, smooth_rows
from .._smoothing.hindsight import replay_rows, revisit_rows
from .._smoothing.lags import lag_writer
from .._smoothing.links import link_length, new_link
from .._smoothing.trace import trace
from .batch import Batch
from .engine import Belief, Engine, Progress
from .results import joined

HINDSIGHT_PASSES = 5
"""The most times that the smoother decides the outliers again."""


def check_prior(prior: Any, size: int | None, name: str = "prior") -> None:
    if not isinstance(prior, Gaussian):
        raise TypeError(f"{name} must be a Gaussian(mean, cov), not {type(prior).__name__}")
    if size is not None and len(prior.mean) != size:
        raise ValueError(f"{name} has shape {prior.mean.shape}, but the dynamics need ({size},)")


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
        self._links: Array | None = None
        self._lags: Array | None = None
        self._slow: SlowHistory | None = None
        self._engines = {engine for engine, _ in batches}
        for engine in self._engines:
            engine.memory = engine.fresh

    def _sweep(self, hook: Callable[[Engine], Hook], backward: bool = False) -> None:
        """Run one pass over all batches, handing the belief from engine to engine."""
        previous, turns = None, None if backward else self._turns
        for index, (engine, batch, rows, step) in enumerate(self._parts[:: -1 if backward else 1]):
            if turns:
                turns[0](index)
            if engine is not previous and not backward:
                engine.belief = previous.belief if previous else self._prior
            engine.load(batch, rows)
            if self._links is not None:
                engine.table.links.share(self._links[step : step + len(rows)])
            try:
                engine.sweep(hook(engine), step, self._progress, backward)
            finally:
                engine.unload()
            if turns:
                turns[1](index)
            previous = engine

    def filter(self) -> "Run":
        self._sweep(lambda engine: engine.forward)
        return self

    @contextmanager
    def _recording_slow_errors(self) -> Iterator[None]:
        carries = {engine.pipeline: engine.pipeline.slow for engine in self._engines if self._slow}
        try:
            for pipeline, carry in carries.items():
                assert self._slow is not None
                pipeline.slow = self._slow.recorder(carry, pipeline.recovery.inflation)
                pipeline.shows_drift = False
            yield
        finally:
            for pipeline, carry in carries.items():
                pipeline.slow, pipeline.shows_drift = carry, True

    def _smooth_once(self, replays: bool) -> None:
        def forward(engine: Engine) -> Hook:
            return Hook.to(replay_rows, engine.assembly.hindsight) if replays else engine.forward

        link = new_link(len(self._prior.mean))
        for engine in self._engines:
            engine.assembly.tracer.link = link
            engine.pipeline.trace = Hook.to(trace, engine.assembly.tracer)
        with self._recording_slow_errors():
            self._sweep(forward)
        for engine in self._engines:
            engine.pipeline.trace = Hook.nothing()
        last = self._parts[-1][0]
        space = last.pipeline.motion.moving.inputs
        write_lag = Hook.nothing() if self._lags is None else lag_writer(self._lags)
        hook = Hook.to(smooth_rows, new_backward(space, last.estimate, link, write_lag))
        self._sweep(lambda engine: hook, backward=True)

    def smooth(self) -> "Run":
        """Filter and smooth; then, while it changes anything, decide again and repeat."""
        first = self._parts[0][0]
        if first.layout.details:
            self._lags = np.full((self._steps, *self._prior.cov.shape), np.nan)
        if first.pipeline.slow.code:
            self._slow = SlowHistory(first.pipeline.drift, self._steps)
        if not first.hypotheses:
            self._links = np.empty((self._steps, link_length(len(self._prior.mean))))
            self._until_settled(self._smooth_once)
        elif self._steps:
            from .._hypotheses.smoother import SumSmoother

            engines = [engine for engine, *_ in self._parts]
            smoother = SumSmoother(self._sweep, engines, self._steps)
            self._until_settled(smoother.smooth_once)
            smoother.finish(self._slow, self._lags)
        if self._slow:
            added = self._slow.smoothed()
            for engine, _, rows, step in self._parts:
                rows[:, engine.layout.cov] += added[step : step + len(rows)]
        return self

    def _until_settled(self, smooth_once: Callable[[bool], None]) -> None:
        smooth_once(False)
        for _ in range(HINDSIGHT_PASSES if self._parts[0][0].assembly.update.hindsight else 0):
            before = [rows[:, engine.layout.outliers].copy() for engine, _, rows, _ in self._parts]
            self._sweep(lambda engine: Hook.to(revisit_rows, engine.assembly.hindsight))
            smooth_once(True)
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
        if self._lags is not None:  # Only rows of one time change places, and they share a state.
            vars(track)["lag_covs"] = self._lags
        return track

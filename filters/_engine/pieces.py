"""Filtering a record whose whole track would not fit in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.sparse import SparseReadings
from ssm.core.track import Track

from .batch import Batch, as_start, from_arrays, from_sparse
from .dated import Timing
from .engine import Engine, Progress
from .extras import Extras
from .pairing import FilterSettings
from .run import Run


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
    engine.check_times(began, batch.times, batch.controls)
    for first in range(0, len(batch.times), steps):
        rows = slice(first, first + steps)
        piece = _rows_of(batch, rows)
        if first:
            track = _continued(engine, piece, first, progress)
        else:
            track = Run(prior, began, [(engine, piece)], progress).filter().track()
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

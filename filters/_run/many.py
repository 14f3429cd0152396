"""One worker's share of `Filter.run_many`."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.jit.ownership import needs_python
from ssm.core.modes import switching_of
from ssm.core.native import Hook, Matrix
from ssm.core.support.checks import as_array
from ssm.core.support.dates import index_of
from ssm.core.track import Track

from .._step.single import ManyRecords, filter_records
from .._step.table import MEAN, TIME
from .batch import Batch, Extras, as_start, check_prior, from_arrays
from .dates import timing_of
from .run import start_of
from .spec import FilterSettings


class Record(NamedTuple):
    number: int
    prior: Gaussian
    readings: Any
    extras: Extras


def run_records(tracker: Any, times: Any, start: Any, records: list[Record]) -> list[Track]:
    shapes = {getattr(record.readings, "shape", None) for record in records}
    alike = len(shapes) == 1 and None not in shapes and len(records[0].readings)
    alike = alike and (times is not None or all(index_of(r.readings) is None for r in records))
    alike = alike and tracker.components == 1 and not switching_of(tracker.dynamics)
    if alike and not needs_python(tracker) and all(x is None for r in records for x in r.extras):
        # If anything fails, running them one by one says which record did.
        with contextlib.suppress(FilterError, ValueError):
            timing = timing_of(tracker.dynamics, None, times, start)
            together = _together(tracker, timing.times, as_start(timing.start), records)
            return list(map(timing.shown, together))
    tracks = []
    for number, prior, readings, extras in records:
        try:
            tracks.append(
                tracker.run(prior, readings, times=times, start=start, **extras._asdict())
            )
        except (FilterError, ValueError) as error:
            raise type(error)(f"record {number}: {error}") from error.__cause__
    return tracks


def _together(
    tracker: FilterSettings, times: Any, start: float | None, records: list[Record]
) -> list[Track]:
    signature, engine = tracker._pool.take(tracker, records[0].prior)
    layout, channels, count = engine.layout, engine.channels, len(records)
    times = from_arrays(tracker, engine.spec, records[0].readings, times, start, Extras()).times
    engine.start_afresh()
    priors = np.zeros((count, MEAN + layout.size + layout.size**2))
    priors[:, TIME] = start_of(times, start)
    for row, record in zip(priors, records, strict=True):
        check_prior(record.prior, layout.size)
        row[layout.mean], row[layout.cov] = record.prior.mean, record.prior.cov.ravel()
    readings = np.concatenate([as_array(record.readings, "readings") for record in records])
    batch = Batch(np.tile(times, count), np.ascontiguousarray(readings.reshape(-1, channels)))
    rows = np.empty((len(batch.times), layout.length))
    settings = ManyRecords(
        pipeline=engine.pipeline,
        forward=engine.forward,
        steps=len(times),
        priors=Matrix.of(priors),
        first_learned=Matrix.of(engine.fresh["learned"]),
    )
    engine.load(batch, rows)
    engine.sweep(Hook.to(filter_records, settings), 0, None, backward=False)
    engine.unload()
    engine.check_steps(None)
    tracker._pool.give_back(signature, engine)
    return [layout.track(part) for part in rows.reshape(count, len(times), -1)]

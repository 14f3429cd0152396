"""Smoothing the readings that a stream still holds, from the belief that it had before them."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.support.values import trusted
from ssm.core.track import Track

from .._run.batch import from_measurement
from .._run.engine import Engine
from .._run.run import Run
from .._run.spec import FilterSettings
from .buffer import OutOfSequenceBuffer
from .order import Arrival
from .registry import SensorRegistry


class LagSmoother:
    """It has engines of its own, so that nothing it does can reach the stream."""

    def __init__(self, tracker: FilterSettings, size: int) -> None:
        registry = SensorRegistry(tracker, Engine(tracker, tracker.sensor, size=size))
        self._tracker, self._buffer = tracker, OutOfSequenceBuffer(tracker, registry, 0.0)

    def smooth(self, entries: Sequence[Arrival]) -> Track:
        buffer, registry = self._buffer, self._buffer.registry
        if not entries:
            return buffer.own.layout.track(np.empty((0, buffer.own.layout.length)))
        items = [entry.item or Measurement(entry.time, entry.reading) for entry in entries]
        sensor_states = [registry.state_of(item.sensor) for item in items]
        counts = Counter(sensor_states)
        registry.guests = {key: known for key, known in registry.guests.items() if known in counts}
        for known in (known for known, count in counts.items() if count > 1):
            registry.settle(known)
        batches = [
            (engine, from_measurement(self._tracker, known.sensor, engine.channels, item, control))
            for known, engine, item, control in zip(
                sensor_states,
                map(registry.engine, sensor_states),
                items,
                (e.control for e in entries),
                strict=True,
            )
        ]
        belief = entries[0].before[0]
        start = None if math.isnan(belief.time) else belief.time

        with ExitStack() as earlier:

            def enter(index: int) -> None:
                entry, known = entries[index], sensor_states[index]
                if entry.snapshot:
                    earlier.enter_context(buffer.models_as_at(entry))
                if edits := buffer.edits_for(known, registry.enter(known)):
                    edits.catch_up(entry.snapshot)

            def leave(index: int) -> None:
                registry.leave(sensor_states[index])
                earlier.close()

            prior = trusted(Gaussian, mean=belief.mean, cov=belief.cov)
            run = Run(prior, start, batches, turns=(enter, leave), before=belief)
            for known, entry in zip(sensor_states[::-1], entries[::-1], strict=True):
                registry.restore(known, *entry.before[1:])
            return run.smooth().track()

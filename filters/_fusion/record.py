"""Filtering and smoothing a list of `Measurement`s."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.spec.sensor import check_without_controls
from ssm.core.support.parallel import stop_if_abandoned
from ssm.core.track import Track, mark_common_offsets

from .._run.batch import check_prior, from_measurement
from .._run.engine import Belief, Engine, Progress
from .._run.results import joined
from .._run.run import Run, start_of
from .._run.spec import FilterSettings
from .buffer import OutOfSequenceBuffer
from .order import Arrival, Controls, in_order
from .registry import SensorRegistry


def process_measurements(
    tracker: FilterSettings,
    own: Engine,
    prior: Gaussian,
    items: Sequence[Measurement],
    start: float | None,
    progress: Progress | None,
    smooth: bool,
) -> Track:
    """The rows ascend in time. Those of one time are as listed, whatever order they are used in."""
    if not all(isinstance(item, Measurement) for item in items):
        raise TypeError("readings mixes Measurements with other things; give only one kind")
    own.start_afresh()
    if all(item.control is None for item in items):
        used = (tracker.sensor if item.sensor is None else item.sensor for item in items)
        for sensor in {type(sensor): sensor for sensor in used}.values():
            check_without_controls(sensor)
    items = sorted(items, key=lambda item: item.time)
    placing = Controls(own.spec, tracker.sensor, own.diagnostics, start)
    entries, numbers = in_order(items, tracker.sensor, placing)
    registry, listed = SensorRegistry(tracker, own), np.argsort(numbers).tolist()
    latest = entries[-1].latest
    controls = latest and latest.control[None]
    if not smooth and numbers != sorted(numbers):
        track = _as_a_stream(
            tracker, registry, prior, start, [entries[i] for i in listed], progress
        )
        own.check_steps(controls, registry.engines)
        return track
    sensor_states = [registry.state_of(items[number].sensor) for number in numbers]
    for known, count in Counter(sensor_states).items():
        if count > 1:
            registry.settle(known)
    batches = []
    for known, entry, number in zip(sensor_states, entries, numbers, strict=True):
        engine = registry.engine(known)
        batch = from_measurement(
            tracker, known.sensor, engine.channels, items[number], entry.control
        )
        batches.append((engine, batch))
    turns = (
        lambda index: registry.enter(sensor_states[index]),
        lambda index: registry.leave(sensor_states[index]),
    )
    run = Run(prior, start, batches, progress, turns)
    track = (run.smooth() if smooth else run.filter()).track(listed)
    own.check_steps(controls, registry.engines)
    return track


def _as_a_stream(
    tracker: FilterSettings,
    registry: SensorRegistry,
    prior: Gaussian,
    start: float | None,
    entries: list[Arrival],
    progress: Progress | None,
) -> Track:
    """Each row is to hold the estimate from the readings listed so far, which takes going back."""
    buffer, tracks = OutOfSequenceBuffer(tracker, registry, 0.0), []
    check_prior(prior, buffer.own.layout.size)
    buffer.own.belief = Belief(start_of(np.array([entries[0].time]), start), prior.mean, prior.cov)
    for entry in entries:
        layout, row = buffer.take(entry)
        tracks.append(layout.track(row[None]))
        stop_if_abandoned()
        if progress:
            progress(1)
    track = joined(tracks)
    sensors = (registry.state_of(entry.item and entry.item.sensor).spec.sensor for entry in entries)
    mark_common_offsets(track, np.array([sensor.common_offset for sensor in sensors]))
    return track

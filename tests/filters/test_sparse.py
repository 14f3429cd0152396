"""A few readings a row out of many channels."""

import pickle

import numpy as np
import pytest

from ssm import Filter, Gaussian, Measurement, SensorModel, SparseReadings
from ssm.filters import StandardUpdate
from ssm.models import ConstantVelocity
from ssm.sensors import TDOA, TOA, LinearSensor, Range
from tests.filters.catalog import ANCHORS, UPDATES, PlainKalman, close, each, room, same_states

PRIOR, TIMES = Gaussian([5, 0, 4, 0], [0.1] * 4), np.arange(12) / 5


class PlainRange(SensorModel):
    def measure(self, states):
        return np.linalg.norm(states[:, None, ::2] - ANCHORS, axis=2)

    def covariance(self):
        return 0.01 * np.eye(5)


def scattered():
    """Three of five channels a row, out of order, with empty slots and outliers."""
    rng = np.random.default_rng(0)
    channels = np.array([rng.permutation(5)[:3] for _ in TIMES])
    values = np.linalg.norm([5, 4] - ANCHORS[channels], axis=2) + rng.normal(0, 0.1, (12, 3))
    values[2, 1] += 3
    values[4, 0] = values[7] = np.nan
    dense = np.full((12, 5), np.nan)
    np.put_along_axis(dense, channels, values, axis=1)
    return values, channels, dense


@each("update", [*UPDATES, PlainKalman()])
@each("sensor", [Range(ANCHORS, 0.01), TOA(ANCHORS, 0.01), PlainRange()])
def test_the_results_are_those_of_the_full_table_by_slot(update, sensor):
    (values, channels, dense), tracker = scattered(), room(update, sensor=sensor)
    readings = SparseReadings(values, np.where(np.isnan(values), -1, channels))
    for method in (tracker.run, tracker.smooth):
        few, full = method(PRIOR, readings, times=TIMES), method(PRIOR, dense, times=TIMES)
        same_states(few, full)
        for name in ("innovations", "outliers", "weights"):
            close(getattr(few, name), np.take_along_axis(getattr(full, name), channels, axis=1))


def test_variances_and_anchors_are_those_of_measurements():
    (values, channels, dense), rng = scattered(), np.random.default_rng(1)
    variances, anchors = rng.uniform(0.01, 0.1, (12, 5)), rng.normal(ANCHORS, 0.1, (12, 5, 2))
    cells = np.arange(12)[:, None], channels
    readings = SparseReadings(values, channels, variances=variances[cells], anchors=anchors[cells])
    items = [
        Measurement(time, row, noise=noise, anchors=places)
        for time, row, noise, places in zip(TIMES, dense, variances, anchors, strict=True)
    ]
    tracker = room(sensor=Range(ANCHORS, 0.01))
    same_states(tracker.run(PRIOR, readings, times=TIMES), tracker.run(PRIOR, items))
    assert pickle.loads(pickle.dumps(readings)) == readings != readings[:5]


def test_many_records_and_progress():
    readings, tracker = SparseReadings(*scattered()[:2]), room(sensor=Range(ANCHORS, 0.01))
    counts, records = [], [readings, readings[:5], readings[:0]]
    alone = [tracker.run(PRIOR, record, progress=counts.append) for record in records]
    assert tracker.run_many(PRIOR, records) == alone and sum(counts) == 17


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        ([[0, 5]], {}, "channels holds 5, but those of Range run from 0 to 4"),
        ([[0, -1]], {}, "whole numbers"),
        ([[0, 0.5]], {}, "whole numbers"),
        ([[0, np.nan]], {}, "whole numbers"),
        ([[0, 1e30]], {}, "whole numbers"),
        ([[3, 3]], {}, "lists 3 twice in row 0"),
        ([0, 1], {}, r"channels has shape \(2,\)"),
        ([[0, 1]], {"variances": [[1, 0]]}, "positive and finite"),
        ([[0, 1]], {"anchors": np.zeros((1, 2, 3))}, "have 2 coordinates"),
        ([[0, 1]], {"anchors": np.zeros((1, 4))}, r"need \(1, 2, dims\)"),
        ([[0, 1]], {"anchors": np.full((1, 2, 2), np.nan)}, "anchors must be finite"),
    ],
)
def test_every_index_is_checked(channels, options, message):
    with pytest.raises(ValueError, match=message):
        room(sensor=Range(ANCHORS, 1)).run(PRIOR, SparseReadings([[1, 2]], channels, **options))


@each("sensor", [TDOA(ANCHORS, 1), LinearSensor(np.eye(4), np.eye(4)), PlainRange()])
def test_anchors_need_a_built_in_sensor_with_one_a_channel(sensor):
    tracker = Filter(ConstantVelocity(2, 1), sensor, update=StandardUpdate())
    with pytest.raises(ValueError, match="anchors"):
        tracker.run(PRIOR, SparseReadings([[1]], [[0]], anchors=np.zeros((1, 1, 2))))

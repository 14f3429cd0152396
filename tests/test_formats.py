"""What users have stored must open in every later release. Never rewrite a file in samples.

For a new format, python -m tests.test_formats adds its pickle beside the old ones.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssm import Filter, Gaussian, Measurement, SlowErrors, filters, models, sensors, study
from ssm.core.support.values import FORMAT
from ssm.logs import read_log, read_truth, track_log
from tests.filters.catalog import ANCHORS, BUILT_IN_INTEGRATORS, UPDATES, close, flight, room

SAMPLES = Path(__file__).with_name("samples")
NAMES = ("measurements", "anchors", "truth")
PRIOR, READINGS, TIMES = flight(30, outliers=0.15)
SPEED = sensors.LinearSensor([[0, 1, 0, 0]], 0.1)


def go_on(live):
    """A late reading, another sensor, and ten more readings. Returns the means as lists."""
    live.step(TIMES[19] - 0.01, READINGS[19])
    live.step(Measurement(TIMES[19], [-0.3], SPEED))
    return [live.step(*row).mean.tolist() for row in zip(TIMES[20:], READINGS[20:], strict=True)]


def streams():
    updates = [*UPDATES, filters.EMORF2(forgetting=0.99, gate=0.99)]
    for tracker in [*(room(update, recover=True) for update in updates), delay_aware()]:
        live = tracker.stream(PRIOR, window=0.3)
        live.step(Measurement(0.0, [0.0], SPEED))
        for row in zip(TIMES[:20], READINGS[:20], strict=True):
            live.step(*row)
        yield live


def values():
    clock = models.Clock(0.1, 0.2)
    return [
        *BUILT_IN_INTEGRATORS,
        *UPDATES,
        PRIOR,
        Measurement(1.5, [2, np.nan], sensors.Range(ANCHORS[:2], 1), noise=[1, 2], control=[3]),
        models.StackedDynamics([models.ConstantAcceleration(2, 1), models.RandomWalk(1, 2), clock]),
        models.GaussMarkov(2, 1, 3),
        models.LinearDynamics([[1]], [[2]], control=[[3]], angles=[0]),
        sensors.StackedSensor([sensors.Bearing(ANCHORS, 0.1), sensors.Pseudorange(ANCHORS, 2)]),
        Filter(models.CoordinatedTurn(1, 2), sensors.TOA(ANCHORS, 3), update=filters.Huber()),
        study.paper_scenario(contamination=0.2, steps=3),
    ]


def later_values():
    """Those of format 2."""
    return [
        models.BoundedMotion([1, 2], [3, 4], 5),
        models.LinearDynamics(np.eye(3), np.eye(3), rotations=[0]),
        sensors.Range(ANCHORS, 1, offsets=0.2, scale=1.01),
        Measurement(np.datetime64("2024-03-01T12:00"), [2], context=[3]),
        delay_aware(),
    ]


def latest_values():
    """Those of format 3."""
    return [
        models.Periodic(models.LinearDynamics(0.5, 1), 0.1),
        filters.Unscented(radius=3**0.5),
        sensors.Calibrated(sensors.Range(ANCHORS, 1), offsets=0.2),
    ]


def between_controls():
    """A stream that holds its last control, until the next one comes."""
    model = models.Unicycle(2, 0.1, 0.01)
    fix = sensors.LinearSensor(np.eye(8)[[0, 2]], [1, 1])
    tracker = Filter(model, fix, update=filters.StandardUpdate(), integrator=filters.Linearized())
    live = tracker.stream(model.prior(Gaussian([0, 0], [1, 1])), start=0.0)
    live.predict(1.0, control=[1.0, 0.1])
    live.step(1.2, [1.2, 0.1])
    return live


def delay_aware():
    return room(filters.MixtureUpdate(noise=models.DelayNoise()), slow_errors=SlowErrors(0.01, 5))


def results():
    run = study.simulate(study.paper_scenario(contamination=0.2, steps=3))
    track = study.oracle(run)
    return {"run": run, "track": track, "step": track[1], "nees": study.nees(track, run.states)}


def tracked_log():
    files = [(SAMPLES / "layout1" / f"{name}.csv").read_bytes() for name in NAMES]
    log = read_log(*map(io.BytesIO, files[:2]))
    truth, track = read_truth(io.BytesIO(files[2]), log), track_log(log, sigma=0.1, accel=0.1)
    return track, truth, track.score(truth)["rmse"]


def sample():
    found = results()
    return {
        "streams": list(streams()),
        "continued": [go_on(live) for live in streams()],
        "values": values() + later_values() + latest_values(),
        "between": (between_controls(), between_controls().step(1.4, [1.4, 0.1]).mean.tolist()),
        "results": found,
        "log": tracked_log(),
        "means": found["track"].means.tolist(),
    }


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_pickle_of_every_format_opens_whole(version):
    stored = pickle.loads((SAMPLES / f"format{version}.pickle").read_bytes())
    close([go_on(live) for live in stored["streams"]], stored["continued"], 1e-7)
    now = values() + later_values() * (version > 1) + latest_values() * (version > 2)
    for old, new in zip(stored["values"], now, strict=True):
        assert old == new
    if version > 2:
        live, expected = stored["between"]
        close(live.step(1.4, [1.4, 0.1]).mean, expected)
    run, track, step, nees = stored["results"].values()
    assert track.means.tolist() == stored["means"] and track[1] == step
    close(study.oracle(run).covs, track.covs)
    close(study.nees(track, run.states).values, nees.values)
    track, truth, error = stored["log"]
    assert (track.calibration is None) == (version == 1) and track.radii.max() < 1
    close(track.score(truth)["rmse"], error)
    assert track_log(track.log, sigma=0.1, accel=0.1).score(truth)["rmse"] < 0.15


@pytest.mark.parametrize("layout", [1, 2])
def test_the_files_of_each_layout_are_read_and_its_columns_still_written(layout):
    """Layout 2 changed only the outputs."""
    inputs, folder = SAMPLES / "layout1", SAMPLES / f"layout{layout}"
    log = read_log(inputs / "measurements.csv")
    track = track_log(log, sigma=0.1, accel=0.1)
    assert track.score(read_truth(inputs / "truth.csv", log))["rmse"] < 0.15
    assert track.score(read_truth(folder / "track.csv", log))["rmse"] < 0.05
    for name, write in (("track.csv", track.write), ("faults.csv", track.write_faults)):
        write(file := io.StringIO())
        old, new = pd.read_csv(folder / name), pd.read_csv(io.StringIO(file.getvalue()))
        assert list(new.columns[: old.shape[1]]) == list(old.columns) and new.t.equals(old.t)


if __name__ == "__main__":
    with (SAMPLES / f"format{FORMAT}.pickle").open("xb") as file:
        pickle.dump(sample(), file, protocol=4)

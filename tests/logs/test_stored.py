"""The exports of the first release that had them are still written. Never rewrite the samples."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from ssm.logs import read_tags, read_truth, track_tags, write_logs, write_tracks

FOLDER = Path(__file__).parents[1] / "samples" / "exports1"
NEAR = 2e-6  # Degrees: 0.2 m, so that the filter is free to improve.


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, logs = tmp_path_factory.mktemp("exports"), read_logs()
    tracks = list(track_tags(logs, sigma=0.05, accel=0.1).values())
    write_logs(logs.values(), folder)
    write_tracks(tracks, folder / "faults.csv", faults=True)
    write_tracks(tracks[:1], folder / "track.tum")
    for kind in ("csv", "geojson", "gpx", "jsonl"):
        write_tracks(tracks, folder / f"track.{kind}")
    return lambda name, read: (read(FOLDER / name), read(folder / name))


def read_logs():
    return read_tags(FOLDER / "log.csv", FOLDER / "survey.csv")


@pytest.mark.parametrize("name", ["measurements", "anchors", "track", "faults"])
def test_tables(written, name):
    old, new = written(f"{name}.csv", pd.read_csv)
    assert list(new)[: old.shape[1]] == list(old)
    kept = old.filter(regex="^(t|tag|id|anchor|value|latitude|longitude)$")
    pd.testing.assert_frame_equal(kept, new[list(kept)], rtol=0, atol=NEAR)


def test_they_are_read_back():
    logs = read_tags(FOLDER / "measurements.csv")
    for tag, log in read_logs().items():
        np.testing.assert_allclose(logs[tag].positions, log.positions, atol=1e-6)
        assert len(read_truth(FOLDER / "track.csv", logs[tag]).times) == 20


def test_tum(written):
    np.testing.assert_allclose(*written("track.tum", np.loadtxt), rtol=0, atol=0.2)


def test_geojson(written):
    both = written("track.geojson", lambda path: json.loads(path.read_text())["features"])
    for old, new in zip(*both, strict=True):
        assert old["properties"].items() <= new["properties"].items()
        lines = (each["geometry"]["coordinates"] for each in (old, new))
        np.testing.assert_allclose(*lines, rtol=0, atol=NEAR)


def test_gpx(written):
    both = written("track.gpx", lambda path: ElementTree.parse(path).iter())
    for old, new in zip(*both, strict=True):
        assert (old.tag, old.text) == (new.tag, new.text)
        for axis in ("lat", "lon"):
            assert float(new.get(axis, 0)) == pytest.approx(float(old.get(axis, 0)), abs=NEAR)


def test_json_lines_hold_the_rows_of_the_csv(written):
    def read(path):
        return pd.DataFrame(map(json.loads, path.read_text().splitlines()))

    old, new = FOLDER.with_name("lines1") / "track.jsonl", written("track.csv", Path)[1]
    old, table, new = read(old), pd.read_csv(new), read(new.with_suffix(".jsonl"))
    assert list(new)[: old.shape[1]] == list(old) and new[["t", "tag"]].equals(old[["t", "tag"]])
    pd.testing.assert_frame_equal(new, table, check_dtype=False)

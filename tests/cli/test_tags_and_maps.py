"""Several tags, and the formats for other programs, read back by those programs' parsers."""

import io
import json
from datetime import UTC, datetime
from pathlib import Path

import geojson
import gpxpy
import numpy as np
import pandas as pd
import pytest

from tests.logs.files import CORNERS, SURVEY, circle
from tests.logs.simulated import satellite_tables

GIVEN = "--sigma 0.05 --accel 0.5"
NOON = 1709294400
METRES_A_DEGREE = np.array([78846.8, 111131.8])  # East and north, at 45 degrees north.


def path_at(times):
    return np.column_stack([5 + 3 * np.cos(times / 4), 4 + 2.5 * np.sin(times / 4)])


@pytest.fixture
def tags(ssm):
    """Two tags, of which the second is 12 s further round; and anchors in degrees."""
    rows = circle(steps=180)
    late = rows[480:][rows.index[480:] // 4 % 3 == 0]
    both = pd.concat([rows[:240].assign(tag="a<b"), late.assign(t=late["t"] - 11.95, tag="=2")])
    both.assign(t=both["t"] + NOON).to_csv("two.csv", index=False, float_format="%.3f")
    Path("metres.csv").write_text(SURVEY)
    degrees = pd.DataFrame(CORNERS / METRES_A_DEGREE + [-7, 45], columns=["lon", "lat"])
    degrees.rename_axis("id").to_csv("degrees.csv")
    return both


def assert_near(points, times, tag):
    expected = path_at(np.asarray(times) - NOON + (11.95 if "2" in tag else 0))
    assert np.linalg.norm(points - expected, axis=1).mean() < 0.1


def test_a_track_for_each_tag(ssm, tags):
    times = tags.drop_duplicates(["t", "tag"])
    places = path_at(times["t"] + 11.95 * (times["tag"] == "=2"))
    truth = times[["tag"]].assign(t=times["t"] + NOON, x=places[:, 0], y=places[:, 1])
    truth.to_csv("truth.csv", index=False)
    line = f"track two.csv --anchors metres.csv {GIVEN}"
    result = ssm(f"{line} --truth truth.csv --faults f.csv --plot p.svg")
    frame, alone = (pd.read_csv(io.StringIO(r.stdout)) for r in (result, ssm(f"{line} --tag =2")))
    assert list(frame) == [*alone, "tag"] and frame["t"].is_monotonic_increasing
    assert frame["tag"].value_counts().to_dict() == {"a<b": 60, "'=2": 20}
    for tag, rows in frame.groupby("tag"):
        assert_near(rows[["x", "y"]], rows["t"], tag)
    assert result.stderr.count("RMSE 0.0") >= 2 and pd.read_csv("f.csv")["tag"].equals(frame["tag"])
    assert sorted(path.name for path in Path().glob("p*")) == ["p-%3D2.svg", "p-a%3Cb.svg"]
    truth.drop(columns="tag").to_csv("truth.csv")
    assert "give it a column 'tag'" in ssm(f"{line} --truth truth.csv").stderr
    truth.drop(columns="tag").sort_values("t").to_csv("truth.csv")
    assert "whose truth" in ssm(f"{line} --truth truth.csv").stderr


def test_a_tag_that_cannot_be_tracked_stops_no_other(ssm, tags):
    with open("two.csv", "a") as file:
        file.write(f"{NOON + 9},A1,3.5,passing\n")
    result = ssm(f"track two.csv --anchors metres.csv {GIVEN}")
    assert result.exit_code == 0 and "Warning: tag 'passing' has no track" in result.stderr


def test_maps(ssm, tags):
    for name in ("o.csv", "o.geojson", "o.gpx"):
        assert ssm(f"track two.csv --anchors degrees.csv {GIVEN} --out {name}").exit_code == 0
    for tag, rows in pd.read_csv("o.csv").groupby("tag"):
        metres = (rows[["longitude", "latitude"]] - [-7, 45]) * METRES_A_DEGREE
        np.testing.assert_allclose(metres, rows[["x", "y"]], atol=2e-4)
        assert_near(metres, rows["t"], tag)
    collection = geojson.loads(Path("o.geojson").read_text())
    assert collection.is_valid and len(collection.features) == 2
    for line in collection.features:
        times = [datetime.fromisoformat(time).timestamp() for time in line.properties["times"]]
        metres = (np.array(line.geometry.coordinates) - [-7, 45]) * METRES_A_DEGREE
        assert_near(metres, times, line.properties["tag"])
    tracks = gpxpy.parse(Path("o.gpx").read_text()).tracks
    assert [track.name for track in tracks] == ["=2", "a<b"]
    for track in tracks:
        points = track.segments[0].points
        metres = np.array([[p.longitude + 7, p.latitude - 45] for p in points]) * METRES_A_DEGREE
        assert_near(metres, [p.time.astimezone(UTC).timestamp() for p in points], track.name)


def test_a_satellite_track_has_degrees(ssm):
    satellite_tables(steps=20)[0].to_csv("sky.csv", index=False)
    last = pd.read_csv(io.StringIO(ssm("track sky.csv --sigma 1 --accel 1").stdout)).iloc[-1]
    # On the equator, a degree is 111,319.5 m east and 110,574.3 m north.
    assert last["longitude"] * 111319.5 == pytest.approx(last["y"], abs=0.01)
    assert last["latitude"] * 110574.3 == pytest.approx(last["z"], abs=0.01)
    assert last["altitude"] == pytest.approx(last["x"] - 6378137, abs=0.01)


def test_tum(ssm, tags):
    ssm(f"track two.csv --anchors metres.csv {GIVEN} --tag =2 --out o.tum")
    poses = np.loadtxt("o.tum", delimiter=" ")
    assert_near(poses[:, 1:3], poses[:, 0], "2")
    assert (poses[:, 3:] == [0, 0, 0, 0, 1]).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("track two.csv --anchors metres.csv --out o.tum", "one track, and there are 2 tags"),
        ("track log.csv --out o.gpx", "needs positions on the Earth"),
        ("track log.csv two.csv --out two.csv", "same file as the input"),
        ("track log.csv --rate 0", "--rate"),
        ("track log.csv --unit furlong", "--unit"),
        ("track log.csv --tag T1", "no column names tags"),
        ("convert log.csv --out .", "same file as the input"),
        ("convert absent.csv --out new", "absent.csv"),
        ("convert log.csv --out log.csv/new", "cannot be written"),
    ],
)
def test_a_mistake_is_explained_and_changes_no_file(ssm, tags, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = ssm(line)
    assert result.exit_code == 1 and message in result.stderr and not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_line_that_crosses_180_degrees_is_cut_there(ssm, tags):
    degrees = pd.read_csv("degrees.csv")
    degrees["lon"] = (degrees["lon"] - degrees["lon"].mean() + 360) % 360 - 180
    degrees.to_csv("degrees.csv", index=False)
    circle(steps=100).to_csv("one.csv", index=False)
    text = ssm(f"track one.csv --anchors degrees.csv {GIVEN} --format geojson").stdout
    west, east = json.loads(text)["features"][0]["geometry"]["coordinates"]
    assert (west[-1][0], east[0][0]) == (-180, 180) and west[-1][1] == east[0][1]
    assert min(west[-2][1], east[1][1]) <= east[0][1] <= max(west[-2][1], east[1][1])


def test_pictures_of_tags_with_long_names_in_any_script(ssm, tags):
    long = "仓库叉车" * 30
    tags.assign(tag=tags["tag"].map({"a<b": long + "1", "=2": long + "2"})).to_csv("two.csv")
    assert ssm(f"track two.csv --anchors metres.csv {GIVEN} --plot p.svg").exit_code == 0
    assert len(list(Path().glob("p-仓库叉车*.svg"))) == 2

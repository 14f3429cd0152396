"""Anchors in every kind of file, and names that are spelt two ways."""

import json

import numpy as np
import pytest
import yaml

from ssm.logs import LogError, read_log, read_truth
from tests.logs.files import CORNERS, SURVEY, assert_reads, circle, read_frame, stream

ROWS = circle(steps=10)
POINTS = {f"A{i}": point for i, point in enumerate(CORNERS.tolist())}
DOCUMENTS = {
    "lists": POINTS,
    "mappings": {name: {"x": x, "y": y, "type": "uwb"} for name, (x, y) in POINTS.items()},
    "items": [{"id": name, "x": x, "y": y} for name, (x, y) in POINTS.items()],
    "nested": {
        "tag": [1, 2],
        "site": {"anchors": [{"name": n, "position": p} for n, p in POINTS.items()]},
    },
    "points": {"anchors": [{"id": n, "pos": {"x": x, "y": y}} for n, (x, y) in POINTS.items()]},
    "unnamed": {"anchors": CORNERS.tolist()},
    "parallel": {
        "node": {"ros__parameters": {"anchor_ids": list(POINTS), "positions": CORNERS.tolist()}}
    },
    "rows": {"anchors": [[name, *point] for name, point in POINTS.items()]},
    "one list": {"anchor_ids": list(POINTS), "anchor_positions": CORNERS.ravel().tolist()},
    "flat": {f"{n}_{a}": v for n, p in POINTS.items() for a, v in zip("xy", p, strict=True)},
    "singles": [{name: point} for name, point in POINTS.items()],
    "unit": {"unit": "mm", "anchors": {n: [1000 * x, 1000 * y] for n, (x, y) in POINTS.items()}},
}


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
def test_documents(document, dump):
    assert_reads(read_frame(ROWS, dump(document)), ROWS)


@pytest.mark.parametrize(
    "text",
    [
        SURVEY.replace(",", " "),
        SURVEY.removeprefix("id"),
        SURVEY.partition("\n")[2],
        SURVEY.replace("id,x,y", "addr,pos.x,pos.y"),
    ],
)
def test_tables(text):
    assert_reads(read_frame(ROWS, text), ROWS)


def test_yaml_is_only_ever_data(tmp_path):
    command = f'!!python/object/apply:os.mkdir ["{tmp_path}/made"]'
    assert_reads(read_frame(ROWS, f"{yaml.safe_dump(POINTS)}other: {command}\n"), ROWS)
    assert not list(tmp_path.iterdir())
    levels = "".join(f"k{i}: &k{i} [{', '.join([f'*k{i - 1}'] * 9)}]\n" for i in range(1, 12))
    for text in (
        "k0: &k0 [a]\n" + levels,
        "a: " + "[" * 9999,
        "A0: [0, 0]\nA0: [1, 1]\n",
        "a: &a {pos: *a}",
    ):
        with pytest.raises(LogError):
            read_frame(ROWS, text)


def test_anchors_inside_the_log():
    places = CORNERS[ROWS.index % 4]
    assert_reads(
        read_log(ROWS.assign(x=1, y=2, anchor_x=places[:, 0], anchor_y=places[:, 1])), ROWS
    )
    assert_reads(
        read_log(stream(json.dumps({"anchors": POINTS, "rows": ROWS.to_dict("records")}))), ROWS
    )
    with pytest.raises(LogError, match=r"change between the rows.*--anchors"):
        read_log(ROWS.assign(x=ROWS["t"], y=1))
    assert_reads(read_frame(ROWS.assign(x=ROWS["t"], y=1)), ROWS)


# At 45 degrees north, a degree is 111,131.8 m of meridian and 78,846.8 m of parallel.
DEGREES = {name: (45 + y / 111131.8, -7 + x / 78846.8) for name, (x, y) in POINTS.items()}
FEATURES = [
    {
        "type": "Feature",
        "properties": {"name": n},
        "geometry": {"type": "Point", "coordinates": p[::-1]},
    }
    for n, p in DEGREES.items()
]


@pytest.mark.parametrize(
    "text",
    [
        "Station,Lon (deg),Lat (deg)\n"
        + "".join(f"{n},{b},{a}\n" for n, (a, b) in DEGREES.items()),
        "id;latitude;longitude\n"
        + "".join(f"{n};45°0'{(a - 45) * 3600:.7f}N;{-b}W\n" for n, (a, b) in DEGREES.items()),
        yaml.safe_dump({name: {"lat": a, "lng": b} for name, (a, b) in DEGREES.items()}),
        json.dumps({"type": "FeatureCollection", "features": FEATURES}),
    ],
)
def test_degrees(text):
    log = read_frame(ROWS, text)
    assert_reads(log, ROWS, atol=1e-4)
    assert log.origin == (45, -7, 0)
    truth = read_truth(stream("time,lat,lon\n0,{},{}\n".format(*DEGREES["A2"])), log)
    np.testing.assert_allclose(truth.positions, [[10, 8]], atol=1e-4)


def test_depths_are_below():
    text = "id,lat,lon,depth (ft)\n" + "".join(f"{n},{a},{b},10\n" for n, (a, b) in DEGREES.items())
    np.testing.assert_allclose(read_frame(ROWS, text).positions[:, 2], -3.048, atol=1e-4)
    with pytest.raises(LogError, match=r"line 2: '145.0' .* not a latitude"):
        read_frame(ROWS, text.replace("A0,45", "A0,145"))


def named(ours, theirs):
    rows = ROWS.assign(anchor=[ours.split()[i % 4] for i in ROWS.index])
    points = zip(theirs.split(), [*CORNERS, (5, 5)], strict=False)
    return read_frame(rows, "id,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in points))


@pytest.mark.parametrize(
    "ours", ["0x675B 0x6760 0x676A 0x6770", "26459 26464 26474 26480", "675b 6760 676a 6770"]
)
@pytest.mark.parametrize("theirs", ["0x675b 0x6760 0x676a 0x6770", "26459 26464 26474 26480"])
def test_ids_are_matched_if_only_one_way_fits(ours, theirs):
    log = named(ours, theirs)
    assert set(log.names) == set(theirs.split())
    assert log.positions[log.anchor].shape == (40, 2)
    np.testing.assert_array_equal(
        np.sort(log.values[(log.positions[log.anchor] == 0).all(1)]), np.sort(ROWS["value"][::4])
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("1 2 3 10", "0x1 0x2 0x3 0x10 0xa", "'10' could be any of '0x10', '0xa'"),
        ("1 2 3 16", "1 2 3 10", "unknown anchor '16'"),
        ("0 1 2 3", "A1 A2 A3 A4", "unknown anchor '0'"),
        ("T0 T1 T2 T3", "A0 A1 A2 A3", "unknown anchor 'T0'"),
    ],
)
def test_ids_that_are_not_matched(ours, theirs, message):
    with pytest.raises(LogError, match=message):
        named(ours, theirs)

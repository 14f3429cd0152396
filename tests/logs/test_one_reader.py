"""Every kind of file takes every form, and has a header, units and a clock of its own."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ssm.cli import main
from ssm.logs import LogError, read_imu, read_log, read_odometry, read_truth
from tests.logs.files import CORNERS, SURVEY, circle, stream
from tests.logs.test_containers import workbook
from tests.logs.test_forms import DAMAGE, damaged

ROWS = circle(steps=30)
LOG = read_log(ROWS, stream(SURVEY))
TIMES = np.arange(60) / 20
WAVES = np.sin(TIMES[:, None] * np.arange(1, 7)).round(4)
FRAMES = {
    "readings": ROWS,
    "anchors": pd.read_csv(io.StringIO(SURVEY)),
    "truth": pd.DataFrame(WAVES[:, :3], columns=list("xyz")),
    "imu": pd.DataFrame(WAVES + 9.75 * np.eye(6)[2], columns=["ax", "ay", "az", "gx", "gy", "gz"]),
    "odometry": pd.DataFrame(WAVES[:, :2], columns=["speed", "turn_rate"]),
}
for each in list(FRAMES.values())[2:]:
    each.insert(0, "t", TIMES)


def numbers(kind, source, **options):
    """Return what was read, in the columns of its frame that hold numbers."""
    if kind == "readings":
        log = read_log(source, stream(SURVEY), **options)
        return np.column_stack([log.times, log.values])
    if kind == "anchors":
        own = {f"anchors_{name}": value for name, value in options.items()}
        return read_log(ROWS, source, **own).positions
    found = {"truth": read_truth, "imu": read_imu, "odometry": read_odometry}[kind](
        source, LOG, **options
    )
    fields = ("times", "positions", "forces", "rates", "speeds", "turn_rates")
    return np.column_stack([getattr(found, name) for name in fields if hasattr(found, name)])


def bag(frame, path):
    store, name, rows = (
        get_typestore(Stores.EMPTY),
        "my/msg/Own",
        frame.drop(columns="t", errors="ignore"),
    )
    kinds = {c: "float64" if rows[c].dtype.kind == "f" else "string" for c in rows}
    store.register(get_types_from_msg("".join(f"{k} {c}\n" for c, k in kinds.items()), name))
    with rosbag1.Writer(path) as file:
        topic = file.add_connection("/own", name, typestore=store)
        for t, row in zip(frame.get("t", frame.index), rows.values, strict=True):
            file.write(topic, round(t * 1e9), store.serialize_ros1(store.types[name](*row), name))
    return path.read_bytes()


def printed(frame):
    fields = frame.drop(columns="t", errors="ignore").add_prefix("field.")
    fields.insert(0, "%time", (frame.get("t", 0.0) * 1e9 + 0 * frame.index).round().astype(int))
    return fields.to_csv(index=False)


FORMS = {
    "semicolons": lambda f: f.to_csv(index=False, sep=";", decimal=","),
    "spaces": lambda f: f.to_csv(index=False, sep=" "),
    "bars under a comment": lambda f: "# " + f.to_csv(index=False, sep="|"),
    "a workbook": lambda f: workbook(Notes=[["hello"]], Data=[list(f), *f.values.tolist()]),
    "JSON records": lambda f: f.to_json(orient="records", indent=1),
    "JSON columns": lambda f: json.dumps(f.to_dict("list")),
    "JSON in an object": lambda f: json.dumps({"log": [{"a": 1}] * 999, "b": f.to_dict("records")}),
    "JSON lines": lambda f: f.to_json(orient="records", lines=True),
    "labelled": lambda f: "".join(
        " ".join(f"{k}={v}" for k, v in row.items()) + "\n" for row in f.to_dict("records")
    ),
    "rostopic echo": lambda f: "".join(yaml.dump(row) + "---\n" for row in f.to_dict("records")),
    "rostopic echo -p": printed,
    "a bag": bag,
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_in_every_form(kind, form, tmp_path):
    frame = FRAMES[kind]
    data = bag(frame, tmp_path / "a.bag") if form == "a bag" else FORMS[form](frame)
    np.testing.assert_allclose(
        numbers(kind, stream(data)), frame.select_dtypes("number"), atol=1e-6
    )


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(list(FRAMES)), st.sampled_from([*FORMS][:-1]), DAMAGE, st.booleans())
def test_damage_to_any_gives_numbers_or_a_log_error(kind, form, damage, headless):
    data = stream(FORMS[form](FRAMES[kind][:16])).getvalue()
    try:
        found = numbers(kind, damaged(data.partition(b"\n")[2] if headless else data, damage))
    except LogError as error:
        assert str(error).endswith(".")
    else:
        assert not np.isnan(found).any()


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("replaced", [False, True])
def test_every_kind_takes_a_header_with_units(kind, replaced):
    frame = FRAMES[kind]
    units = {"t": "ms", "x": "mm", "y": "mm", "value": "mm", "speed": "mm/s", "turn_rate": "mrad/s"}
    saved = frame.apply(lambda column: column * 1000 if column.name in units else column)
    text = saved.to_csv(
        index=False, header=[f"col {c}" for c in "abcdefg"][: frame.shape[1]] * replaced or False
    )
    header = [f"{name} ({units[name]})" if name in units else name for name in frame]
    found = numbers(kind, stream(text), header=header)
    np.testing.assert_allclose(found, frame.select_dtypes("number"), atol=1e-6)


@pytest.mark.parametrize("kind", ["truth", "imu", "odometry"])
def test_a_side_file_has_a_clock_of_its_own(kind):
    frame = FRAMES[kind]
    late = frame.assign(t=frame["t"] + 1.7e9)
    np.testing.assert_allclose(numbers(kind, late, offset=-1.7e9), frame, atol=1e-6)
    np.testing.assert_allclose(numbers(kind, frame.assign(t=frame["t"] * 1e3)), frame, atol=1e-6)
    counted = numbers(kind, frame.drop(columns="t"), rate=20, offset=0.5)
    np.testing.assert_allclose(counted, frame.assign(t=TIMES + 0.5), atol=1e-6)


@pytest.mark.parametrize("above", ["", "# ground truth\n# timestamp tx ty tz qx qy qz qw\n"])
def test_truth_in_tum(above):
    frame = FRAMES["truth"].assign(qx=0, qy=0.6, qz=0, qw=0.8)
    text = above + frame.to_csv(index=False, header=False, sep=" ")
    np.testing.assert_allclose(numbers("truth", stream(text)), FRAMES["truth"])


def test_truth_as_poses_in_a_bag(tmp_path):
    store, name = get_typestore(Stores.ROS1_NOETIC), "geometry_msgs/msg/Pose"
    point, turn = (store.types[f"geometry_msgs/msg/{each}"] for each in ("Point", "Quaternion"))
    with rosbag1.Writer(tmp_path / "a.bag") as file:
        topic = file.add_connection("/vicon", name, typestore=store)
        for t, *place in FRAMES["truth"].values:
            pose = store.types[name](point(*place), turn(0.0, 0.0, 0.0, 1.0))
            file.write(topic, round(t * 1e9), store.serialize_ros1(pose, name))
    np.testing.assert_allclose(numbers("truth", tmp_path / "a.bag"), FRAMES["truth"])


def test_the_flags_of_side_files(tmp_path):
    (tmp_path / "anchors.txt").write_text("0 0\n10 0\n10 8\n0 8\n")
    circle(steps=100).to_csv(tmp_path / "log.csv", index=False)
    times = np.arange(100) / 10
    path = np.column_stack([500 + 300 * np.cos(times / 4), 400 + 250 * np.sin(times / 4)])
    np.savetxt(tmp_path / "truth.txt", np.column_stack([path, 1000 * (times + 60)]))
    flags = (
        f"{tmp_path}/log.csv --anchors {tmp_path}/anchors.txt --anchors-header x,y --truth "
        f"{tmp_path}/truth.txt --truth-header x,y,t --truth-unit cm --truth-time-unit ms "
        "--truth-offset -60"
    )
    assert "RMSE 0.0" in CliRunner().invoke(main, ["track", *flags.split()]).output
    lone = CliRunner().invoke(main, ["track", "log.csv", "--imu-offset", "1"])
    assert lone.exit_code == 2 and "--imu-offset needs a file from --imu" in lone.output


@pytest.mark.parametrize("first", [0, 1])
def test_anchors_with_no_ids_are_numbered_as_the_log_numbers_them(first):
    rows = ROWS.assign(anchor=ROWS["anchor"].str[1].astype(int) + first)
    survey = pd.DataFrame(CORNERS, columns=["x", "y"])
    for shape in (rows, rows.pivot(index="t", columns="anchor", values="value")):
        log = read_log(shape, survey)
        assert (log.positions == CORNERS).all() and f"numbered from {first}" in " ".join(log.notes)
    with pytest.raises(LogError, match=r"do not say which row is which\. Add a column 'id'"):
        read_log(rows[rows["anchor"].isin([1, 2, 3])], survey)


@pytest.mark.parametrize(
    "text",
    [
        "up: &up {z: 3}\nlow: &low {<<: *up, y: 0}\nanchors:\n  A0: {<<: *low, x: 0}\n"
        "  A1: {<<: [*low, {z: 9}], x: 10}\n  A2: {<<: *low, x: 10, y: 8}\n"
        "  A3: {<<: *up, x: 0, y: 8}",
        json.dumps(
            [{"name": f"A{j}", "location": f"{x}, {y}, 3"} for j, (x, y) in enumerate(CORNERS)]
        ),
        json.dumps({f"A{j}": f"({x} {y} 3)" for j, (x, y) in enumerate(CORNERS)}),
    ],
    ids=["merge keys", "a position as text", "in brackets"],
)
def test_more_ways_to_write_anchors(text):
    np.testing.assert_array_equal(numbers("anchors", stream(text)), np.c_[CORNERS, [3] * 4])

"""Workbooks and bags, written by other people's libraries."""

import datetime
import gzip
import io
import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ssm.logs import LogError, read_log
from tests.logs.files import CORNERS, SURVEY, assert_reads, circle, stream
from tests.logs.test_forms import DAMAGE, damaged

ROWS = circle(steps=30)
EPOCHS = [(round(t * 1e3) * 10**6 + 17 * 10**17, g["value"].tolist()) for t, g in ROWS.groupby("t")]
ANCHORS = [["Anchor", "X (cm)", "Y (cm)"], *([f"A{i}", *(100 * p)] for i, p in enumerate(CORNERS))]
START = datetime.datetime(2024, 3, 1, 12)
RANGES = [
    ["Flight 7"],
    [],
    ["Time", "A0", "A1", "A2", "A3"],
    *([START + datetime.timedelta(seconds=i / 10), *v] for i, (_, v) in enumerate(EPOCHS)),
    ["Mean", 1, 2, 3, 4],
]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook_with_dates_and_its_anchors_on_a_sheet():
    log = read_log(stream(workbook(Notes=[["see the plan"]], Where=ANCHORS, Data=RANGES)))
    assert_reads(log, ROWS)
    assert (log.clock.origin, log.lines[0]) == (1709294400, 4) and "first on row 34" in log.account
    assert_reads(read_log(ROWS, stream(workbook(Where=ANCHORS))), ROWS)


def test_sheets_that_are_rivals():
    data = workbook(One=RANGES[:9], Two=RANGES, Anchors=ANCHORS)
    with pytest.raises(LogError, match=r"several sheets hold readings: 'One', 'Two'.*--sheet"):
        read_log(stream(data))
    assert_reads(read_log(stream(data), sheet="Two"), ROWS)


def test_workbooks_beyond_the_limits(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(far := io.BytesIO())
    with pytest.raises(LogError, match="more cells than the limit"):
        read_log(stream(far.getvalue()))
    monkeypatch.setattr("ssm.logs._formats.workbook.MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 2**21)
    with pytest.raises(LogError, match="unpacks to more than the limit"):
        read_log(stream(packed.getvalue()))


TYPES = {
    "Range": "uint16 id\nfloat32 range\nbool valid\n",
    "Ranges": "uint8 KIND=1\nuint8 id\nRange[] ranges\nfloat32[3] position\n",
}


def store_for(version):
    store = get_typestore(Stores.ROS1_NOETIC if version == 1 else Stores.ROS2_HUMBLE)
    for name, text in TYPES.items():
        store.register(get_types_from_msg(text, f"my/msg/{name}"))
    return store


def messages(store, topics=("/uwb",)):
    one, many, number = (
        store.types[n] for n in ("my/msg/Range", "my/msg/Ranges", "std_msgs/msg/Float32")
    )
    for time, values in EPOCHS:
        ranges = [one(i, v, True) for i, v in enumerate(values)] + [one(1, 3.0, False)]
        yield "/battery", time, number(4.1)
        for topic in topics:
            if "{}" in topic:
                yield from ((topic.format(i), time, number(v)) for i, v in enumerate(values))
            else:
                yield topic, time, many(7, ranges, np.zeros(3, np.float32))


def write_bag(path, kind, compression=None, **options):
    store, connections = store_for(1 if kind == "ros1" else 2), {}
    if kind == "ros1":
        bag = rosbag1.Writer(path)
        if compression:
            bag.set_compression(bag.CompressionFormat[compression])
    else:
        bag = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind])
        if compression:
            bag.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    encode = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr
    with bag:
        for topic, time, message in messages(store, **options):
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=store)
            bag.write(connections[topic], time, encode(message, message.__msgtype__))
    return path


@pytest.mark.parametrize(
    ("kind", "compression"),
    [
        ("ros1", None),
        ("ros1", "BZ2"),
        ("ros1", "LZ4"),
        ("SQLITE3", None),
        ("SQLITE3", "FILE"),
        ("SQLITE3", "MESSAGE"),
        ("MCAP", None),
        ("MCAP", "STORAGE"),
        ("MCAP", "FILE"),
    ],
)
def test_bags(tmp_path, kind, compression):
    path = write_bag(tmp_path / "run.bag", kind, compression)
    log = read_log(path, stream(SURVEY))
    assert_reads(log, ROWS, atol=1e-9)
    assert log.clock.origin == 17 * 10**8
    (file,) = [path] if path.is_file() else path.glob("run*")
    assert_reads(read_log(file, stream(SURVEY)), ROWS)
    if compression != "FILE":
        assert_reads(read_log(stream(gzip.compress(file.read_bytes())), stream(SURVEY)), ROWS)


def test_topics(tmp_path):
    each = write_bag(tmp_path / "each.bag", "ros1", topics=["/uwb/anchor_{}/range"])
    assert_reads(read_log(each, stream(SURVEY)), ROWS)
    rivals = write_bag(tmp_path / "two.bag", "ros1", topics=["/raw", "/filtered"])
    assert_reads(read_log(rivals, stream(SURVEY), topic="raw"), ROWS)
    for topic, message in (
        (None, "several topics hold readings: '/filtered', '/raw'.*--topic"),
        ("/imu", "no topic '/imu'; the bag has '/battery'"),
        ("/battery", "no column for 'anchor', 'value' among '%time', 'field.data'"),
    ):
        with pytest.raises(LogError, match=message):
            read_log(rivals, stream(SURVEY), topic=topic)


def test_a_bag_from_before_definitions_were_stored(tmp_path):
    path = write_bag(tmp_path / "run", "SQLITE3")
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as base:
        base.execute("DROP TABLE message_definitions")
    with pytest.raises(LogError, match=r"does not define 'my/msg/Ranges'.*\.msg files"):
        read_log(path, stream(SURVEY))
    for name, text in TYPES.items():
        (tmp_path / f"{name}.msg").write_text(text)
    assert_reads(read_log(path, stream(SURVEY)), ROWS)


def mcap(encoding, compression=CompressionType.ZSTD):
    writer, store = McapWriter(file := io.BytesIO(), compression=compression), store_for(1)
    writer.start(profile="")
    text = store.generate_msgdef("my/msg/Ranges")[0] if encoding == "ros1" else "{}"
    schema = writer.register_schema(
        "my/Ranges", "ros1msg" if encoding == "ros1" else "jsonschema", text.encode()
    )
    channel = writer.register_channel("/tag", encoding, schema)
    ours = (message for topic, _, message in messages(store) if topic == "/uwb")
    for (time, values), message in zip(EPOCHS, ours, strict=True):
        data = bytes(store.serialize_ros1(message, "my/msg/Ranges"))
        writer.add_message(
            channel,
            time,
            data if encoding == "ros1" else json.dumps({"ranges": values}).encode(),
            time,
        )
    writer.finish()
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["ros1", "json"])
def test_mcap_from_other_recorders(encoding):
    assert_reads(read_log(stream(mcap(encoding, CompressionType.LZ4)), stream(SURVEY)), ROWS)


def test_chunks_beyond_the_limit(tmp_path, monkeypatch):
    bags = [write_bag(tmp_path / f"{name}.bag", "ros1", name) for name in ("BZ2", "LZ4")]
    monkeypatch.setattr("ssm.logs._formats.storage.MAX_UNPACKED_BYTES", 2000)
    for bag in (*bags, stream(mcap("ros1"))):
        with pytest.raises(LogError, match="beyond the limit"):
            read_log(bag, stream(SURVEY))


def test_the_extra_is_named_when_it_is_missing(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(LogError, match=r"robust-ssm\[ros\]"):
        read_log(stream(b"#ROSBAG V2.0\n"))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    bag = write_bag(tmp_path_factory.mktemp("bag") / "run.bag", "ros1").read_bytes()
    return bag, mcap("json", CompressionType.NONE), workbook(Data=RANGES)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(damage=DAMAGE)
def test_damage_gives_a_log_or_a_log_error(samples, damage):
    for data in samples:
        try:
            assert len(read_log(damaged(data, damage), stream(SURVEY)).times)
        except LogError as error:
            assert str(error).startswith("<stream>")

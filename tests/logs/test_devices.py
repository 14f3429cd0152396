"""What devices and their makers' tools really write, and once was misread or refused."""

import io
import shutil
import sqlite3
from contextlib import closing, suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ssm.logs import LogError, follow_log, read_imu, read_log, read_truth, track_log, write_logs
from tests.logs.files import SURVEY, assert_reads, circle, rows_of, stream
from tests.logs.simulated import satellite_tables
from tests.logs.test_forms import DAMAGE, Trickle, damaged

ROWS = circle(steps=300).round({"value": 2})
ROUNDS = [(round(t * 10), each["value"].tolist()) for t, each in ROWS.groupby("t")]
NUMBERED = SURVEY.replace("\nA", "\n")
LIGHT, EARTH_RATE = 299_792_458, 7.2921151467e-5


def cm(values):
    return [round(100 * value) for value in values]


def command_line(n, values):
    each = (
        f' [mac_address=0x000{j}, status="SUCCESS", distance[cm]={v}]'
        for j, v in enumerate(cm(values))
    )
    start = f"SESSION_INFO_NTF: {{sequence_number={n}, block_index={n}, n_measurements=4\n"
    return start + ";\n".join(each) + "}\n"


def uci(n, values):
    each = (
        f"    # Measurement {j + 1}:\n      status: Ok (0x0)\n      mac address: 00:0{j} hex\n"
        f"      is nlos meas: Unknown\n      distance:     {v}.0 cm\n      rssi:         -0.0 dBm\n"
        for j, v in enumerate(cm(values))
    )
    return f"# Ranging Data:\n    sequence n:       {n}\n    n of measurement: 4\n{''.join(each)}\n"


def blocks(n, values):
    each = (f'{{"Addr":"0x000{j}","Status":"Ok","D_cm":{v}}}' for j, v in enumerate(cm(values)))
    return f'{{"Block":{n}, "results":[{",".join(each)}]}}\n'


def mauwb(n, values):
    ranges = ",".join(map(str, cm(values)))
    return f"AT+RANGE=tid:1,mask:0F,seq:{n % 256},range:({ranges}),ancid:(0,1,2,3)\n"


def trek(n, values):
    ranges = " ".join(f"{10 * value:08x}" for value in cm(values))
    return f"mc 0f {ranges} 0000 {n % 256:02x} 00000000 t0:0\n"


def own(n, values):
    return f"seq={n} " + " ".join(f"A{j}={value}" for j, value in enumerate(values)) + "\n"


def both_ways(text, anchors=NUMBERED, **options):
    """Return the whole log, having checked that a pipe gives the same."""
    whole = read_log(stream(text), stream(anchors), **options)
    pieces = follow_log(Trickle(text.encode()), stream(anchors), **options)
    followed = pd.concat(map(rows_of, pieces), ignore_index=True)
    pd.testing.assert_frame_equal(
        followed.sort_values(["t", "anchor"], ignore_index=True), rows_of(whole)
    )
    return whole


@pytest.mark.parametrize("form", [command_line, uci, blocks, mauwb, trek, own])
def test_rounds_keep_their_times_when_lines_are_lost(form):
    kept = [(n, values) for n, values in ROUNDS if not (60 <= n < 120 or 250 <= n < 260)]
    log = both_ways("".join(form(*each) for each in kept), rate=10)
    assert_reads(log, ROWS[(ROWS["t"] * 10).round().isin([n for n, _ in kept])])
    assert "lost lines, first 60 before" in " ".join(log.notes)


def test_records_with_no_last_line_end_at_the_next_or_with_the_file():
    lines = "".join(uci(*each) for each in ROUNDS).splitlines()
    text = "".join(f"{line}  \n" for line in lines if "rssi" not in line)
    assert_reads(both_ways(text, rate=10), ROWS)


def test_a_garbled_sequence_number_shifts_nothing_after_it():
    text = "".join(mauwb(n + 70 * (n == 20), values) for n, values in ROUNDS)
    assert read_log(stream(text), stream(NUMBERED), rate=10).times[-1] == pytest.approx(29.9)


@pytest.mark.parametrize(
    ("form", "good", "bad"),
    [
        (command_line, '"SUCCESS", distance[cm]=894', '"RX_TIMEOUT"'),
        (uci, "Ok (0x0)", "RangingRxTimeout (0x21)"),
        (blocks, '"Ok","D_cm":894', '"Err"'),
    ],
)
def test_a_failed_exchange_is_no_reading(form, good, bad):
    text = form(0, [8.94, 1, 2, 3]).replace(good, bad, 1) + form(1, [8.94, 1, 2, 3])
    log = read_log(stream(text), stream(NUMBERED), rate=10)
    assert (log.values.tolist(), log.skipped) == ([1, 2, 3, 8.94, 1, 2, 3], 1)


def test_of_two_forms_on_one_port_the_richer_is_read():
    lines = []
    for n, values in ROUNDS:
        links = ",".join(f'{{"A":"{j}","R":"{value:.1f}"}}' for j, value in enumerate(values))
        own = [
            f"from: {j}\t Range: {value:.2f} m\t RX power: -70 dBm"
            for j, value in enumerate(values)
        ]
        lines += [
            f"[{n / 10}] {line}\n" for line in [f'{{"links":[{links}]}}'] * (n % 10 == 0) + own
        ]
    log = read_log(stream("".join(lines)), stream(NUMBERED))
    assert_reads(log, ROWS)
    assert "also has lines of Makerfabs" in " ".join(log.notes)
    pieces = follow_log(Trickle("".join(lines).encode()), stream(NUMBERED))
    assert (
        pd.concat(map(rows_of, pieces))["value"].tolist()[-1000:] == ROWS["value"].tolist()[-1000:]
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from([command_line, uci, blocks, trek, own]), DAMAGE)
def test_damage_gives_logs_or_a_log_error(form, damage):
    data = damaged("".join(form(*each) for each in ROUNDS[:8]).encode(), damage).getvalue()
    with suppress(LogError):
        assert len(read_log(stream(data), stream(NUMBERED), rate=10).times)
    with suppress(LogError):
        assert all(len(log.times) for log in follow_log(Trickle(data), stream(NUMBERED), rate=10))


def test_the_crazyflies_own_columns():
    text = "timestamp,idA,idB,distanceDiff\n15000.000,0,1,0.125\n15010.000,1,2,-0.5\n"
    log = read_log(stream(text), stream(NUMBERED))
    assert (log.kind, log.times.tolist(), log.values.tolist()) == (
        "tdoa",
        [15, 15.01],
        [0.125, -0.5],
    )
    assert (log.anchor.tolist(), log.reference.tolist()) == ([1, 2], [0, 1])


WIDE = ROWS.pivot(index="t", columns="anchor", values="value")
TABLES = {
    "labels of two words": "".join(
        f"From: {name}\t Corrected Range: {value} m\t RX power: -71.2 dBm\t Time: {t} s\n"
        for t, name, value in ROWS.values
    ),
    "round trips in mm": pd.concat(
        [(WIDE * 1000).round().add_suffix(" RTT(mm)"), (0 * WIDE - 60).add_suffix(" RSS(dBm)")],
        axis=1,
    ).to_csv(),
    "a unit in the header and the cells": WIDE.map("{} m".format).add_suffix(" (m)").to_csv(),
    "only a round's first row stamped": ROWS.assign(
        t=ROWS["t"].mask(ROWS["anchor"] != "A0")
    ).to_csv(index=False),
    "wide, in whole seconds": WIDE.rename(index=int).to_csv(),
    "long, in whole seconds": ROWS.assign(t=ROWS["t"].astype(int)).to_csv(index=False),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name):
    assert_reads(read_log(stream(TABLES[name]), stream(SURVEY)), ROWS)


def test_a_first_second_that_is_cut_short_holds_its_last_rounds():
    log = read_log(WIDE[0.6:].rename(index=int), stream(SURVEY))
    np.testing.assert_allclose(log.times, ROWS["t"][24:])


def test_a_clock_that_never_moves_gives_way_to_the_rate():
    assert_reads(read_log(WIDE.rename(index=lambda t: 7), stream(SURVEY), rate=10), ROWS)
    with pytest.raises(LogError, match="--rate HZ with --column t=-"):
        read_log(WIDE.rename(index=lambda t: 7), stream(SURVEY))


def test_merged_cells_hold_for_each_of_their_rows():
    book, rows = openpyxl.Workbook(), ROWS[:40].assign(tag="T1")
    for row in [[], [None, *rows], *([None, *each] for each in rows.values)]:
        book.active.append(row)
    book.active.merge_cells("E3:E42")
    for first in range(3, 43, 4):
        book.active.merge_cells(f"B{first}:B{first + 3}")
    book.save(file := io.BytesIO())
    log = read_log(stream(file.getvalue()), stream(SURVEY))
    assert_reads(log, ROWS[:40])
    assert log.tag == "T1"


@pytest.mark.parametrize("late", [1000, 0], ids=["as published", "already mended"])
def test_android_epochs_of_2021_are_moved_to_their_own_times(late):
    stamps = 1_300_000_000_442 + np.array([0, 1000, 4000]).repeat(2)
    ranges, following = np.tile([2.1e7, 2.4e7], 3), np.array([1, 3, 1]).repeat(2)
    rows = {"millisSinceGpsEpoch": stamps + late * following, "svid": [1, 2] * 3, "rawPrM": ranges}
    rows |= {"receivedSvTimeInGpsNanos": stamps * 10**6 - (ranges / LIGHT * 1e9).astype(int)}
    rest = dict.fromkeys(
        ["xSatPosM", "ySatPosM", "zSatPosM", "satClkBiasM", "constellationType"], 1
    )
    log = read_log(pd.DataFrame(rows | rest))
    assert log.clock.stamps(log.times[::2]) == [f"161596478{s}.442" for s in (2, 3, 6)]


def test_satellites_that_were_already_turned_with_the_earth(tmp_path):
    rows, _, truth = satellite_tables(40)
    angle = EARTH_RATE * 2.2e7 / LIGHT
    turned = (rows["sat_x"] + 1j * rows["sat_y"]).to_numpy() * np.exp(-1j * angle)
    rows = rows.assign(sat_x=turned.real, sat_y=turned.imag)
    usual, told = read_log(rows), read_log(rows, satellite_frame="reception")
    assert "frame at transmission" in usual.account and "frame at reception" in told.account
    (path,) = write_logs([told], tmp_path)
    errors = [
        track_log(log).score(read_truth(truth, log))["rmse"]
        for log in (usual, told, read_log(path))
    ]
    assert errors[0] > 20 and errors[1] == pytest.approx(errors[2]) and errors[1] < 2


def db3(path, messages, store, wal=False):
    """Write a bag as ROS 2 Humble does: with no definitions. Returns it, still open."""
    base = sqlite3.connect(path)
    base.execute(f"PRAGMA journal_mode={'WAL' if wal else 'DELETE'}")
    base.execute("CREATE TABLE topics (id, name, type, serialization_format)")
    base.execute("CREATE TABLE messages (topic_id, timestamp, data)")
    for topic, kind in {topic: message.__msgtype__ for topic, _, message in messages}.items():
        base.execute("INSERT INTO topics VALUES (?, ?, ?, 'cdr')", (topic, topic, kind))
    for topic, t, message in messages:
        data = bytes(store.serialize_cdr(message, message.__msgtype__))
        base.execute("INSERT INTO messages VALUES (?, ?, ?)", (topic, round(t * 1e9), data))
    base.commit()
    return closing(base)


def ranges(release, rows=ROWS[:200]):
    store = get_typestore(release)
    kind, more = store.types["sensor_msgs/msg/Range"], [0.01] * (release != Stores.ROS2_HUMBLE)
    header = store.types["std_msgs/msg/Header"](
        store.types["builtin_interfaces/msg/Time"](0, 0), ""
    )
    return [
        (f"/uwb/{a}", t, kind(header, 0, 1.0, 0.1, 30.0, v, *more)) for t, a, v in rows.values
    ], store


@pytest.mark.parametrize("release", [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_ranges_of_each_release_less_those_beyond_their_limits(release, tmp_path):
    rows = ROWS[:200].copy()
    rows.loc[[5, 9, 50], "value"] = np.inf, 31.0, 0.05
    with db3(tmp_path / "run.db3", *ranges(release, rows)):
        log = read_log(tmp_path, stream(SURVEY))
    assert_reads(log, rows.drop([5, 9, 50]))
    assert log.skipped == 3


def test_a_bag_whose_recorder_was_killed_is_read_whole_and_left_as_it_is(tmp_path):
    with db3(tmp_path / "run.db3", *ranges(Stores.ROS2_JAZZY), wal=True):
        shutil.copytree(
            tmp_path, kept := tmp_path / "kept", ignore=shutil.ignore_patterns("*shm", "kept")
        )
    before = {path: path.read_bytes() for path in kept.iterdir()}
    assert_reads(read_log(kept, stream(SURVEY)), ROWS[:200])
    assert len(before) == 2 and before == {path: path.read_bytes() for path in kept.iterdir()}


def test_an_imu_in_two_topics_is_joined(tmp_path):
    messages, store = ranges(Stores.ROS2_HUMBLE)
    vector, turn = (store.types[f"geometry_msgs/msg/{n}"] for n in ("Vector3", "Quaternion"))
    start, known = (messages[0][2].header, turn(0, 0, 0, 1), np.zeros(9)), np.zeros(9)
    imu, none, lacking = store.types["sensor_msgs/msg/Imu"], vector(0, 0, 0), -np.eye(9)[0]
    for t in np.arange(400) / 100:
        messages.append(("/accel", t, imu(*start, none, lacking, vector(0, 0, 9.75), known)))
        messages.append(("/gyro", t, imu(*start, vector(0, 0, 0.25), known, none, lacking)))
    with db3(path := tmp_path / "run.db3", messages, store):
        log = read_log(path, stream(SURVEY))
    for source in (path, f"{path}[/accel,/gyro]"):
        found = read_imu(source, log)
        assert np.hstack([found.forces, found.rates]).tolist() == [[0, 0, 9.75, 0, 0, 0.25]] * 400
    with pytest.raises(LogError, match="it has no angular rate"):
        read_imu(f"{path}[/accel]", log)


def test_fields_in_capitals_are_read_and_constants_are_not(tmp_path):
    store, name = get_typestore(Stores.EMPTY), "my/msg/Four"
    text = "float32 RANGE=40\n" + "".join(f"float64 A{j}\n" for j in range(4))
    store.register(get_types_from_msg(text, name))
    with rosbag1.Writer(tmp_path / "run.bag") as file:
        topic = file.add_connection("/uwb", name, typestore=store)
        for n, values in ROUNDS:
            file.write(topic, n * 10**8, store.serialize_ros1(store.types[name](*values), name))
    assert_reads(read_log(tmp_path / "run.bag", stream(SURVEY)), ROWS)

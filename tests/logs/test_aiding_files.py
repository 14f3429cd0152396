"""IMU and odometry files, in the forms and units that people have."""

import gzip
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import get_types_from_msg

from ssm.logs import LogError, read_imu, read_log, read_odometry
from tests.logs.files import SURVEY, circle, read_frame, stream
from tests.logs.test_containers import EPOCHS, messages, store_for, workbook
from tests.logs.test_forms import DAMAGE, damaged

G, DEGREE, UNIX = 9.80665, np.pi / 180, 1_700_000_000
RANGES = circle(steps=30)
LOG = read_frame(RANGES)
T = np.arange(150) / 50
FORCES = np.column_stack([np.sin(T), 0.5 * np.cos(2 * T), G + 0.2 * np.sin(3 * T)])
RATES = np.column_stack([0.1 * np.cos(T), 0.2 * np.sin(T + 1), 0.6 + 0.3 * np.sin(T)])
SPEEDS, TURNS = 1.5 + np.sin(T), 0.5 * np.cos(T)
PLAIN = "t,ax,ay,az,gx,gy,gz"


def table(header, *columns):
    rows = np.column_stack(columns).tolist()
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def imu_text(header=PLAIN, force=1.0, rate=1.0, times=T):
    return table(header, times, FORCES / force, RATES / rate)


def imu_of(text, log=LOG, **options):
    return read_imu(stream(text), log, **options)


def assert_imu(imu, rows=slice(None), atol=1e-6):
    np.testing.assert_allclose(imu.times, T[rows], rtol=0, atol=1e-9)
    np.testing.assert_allclose(imu.forces, FORCES[rows], rtol=0, atol=atol)
    np.testing.assert_allclose(imu.rates, RATES[rows], rtol=0, atol=atol)


def assert_odometry(odometry):
    found = [odometry.times, odometry.speeds, odometry.turn_rates]
    np.testing.assert_allclose(found, [T, SPEEDS, TURNS], rtol=0, atol=1e-6)


def axes(*patterns, labels="xyz"):
    return ",".join(["t", *(pattern.replace("@", a) for pattern in patterns for a in labels)])


@pytest.mark.parametrize(
    ("header", "force", "rate", "stated"),
    [
        (PLAIN, 1, 1, False),
        (PLAIN, G, DEGREE, False),
        (PLAIN, G, 1, False),
        (axes("acc.@", "gyro.@"), G, DEGREE, False),
        (axes("Acc@", "Gyr@", labels="XYZ"), G / 1000, DEGREE, False),
        (axes("imu_accel_@", "w@"), 1, 1, False),
        (axes("@acc", "@gyro"), 1, 1, False),
        (axes("linear_acceleration.@", "angular_velocity.@"), 1, 1, True),
        (axes("linear_acceleration.@", "angular_velocity.@"), G, 1, True),
        (axes("a_RS_S_@ [m s^-2]", "w_RS_S_@ [rad s^-1]"), 1, 1, True),
        (axes("Acceleration @ (m/s^2)", "Gyroscope @ (rad/s)"), 1, 1, True),
        (axes("Accelerometer @ (g)", "Gyroscope @ (°/s)", labels="XYZ"), G, DEGREE, True),
        (axes("a@ [m/s²]", "g@ [degrees per second]"), 1, DEGREE, True),
        (axes("acc_@_mg", "gyro_@_mdps"), G / 1000, DEGREE / 1000, True),
        (axes("a@_g", "g@_deg_s"), G, DEGREE, True),
        (axes("Acc@(g)", "As@(°/s)", labels="XYZ"), G, DEGREE, True),
        (axes("accelerometer_m_s2[@]", "gyro_rad[@]", labels="012"), 1, 1, True),
        (axes("a@ (ft/s2)", "g@ (rpm)"), 0.3048, np.pi / 30, True),
        (axes("Ac@", "Gy@", labels="XYZ"), G, DEGREE, False),
        ("T,acc1_x,acc1_y,acc1_z,p,q,r", 1, 1, False),
        ("t,ax,ay,az,roll_rate (dps),pitch_rate,yaw_rate", 1, DEGREE, True),
    ],
)
def test_the_headers_and_units_of_an_imu(header, force, rate, stated):
    assert_imu(imu := imu_of(imu_text(header, force, rate)))
    assert stated == (not any("no unit" in note for note in imu.notes))
    assert imu.guessed_unit == (None if stated else "deg/s" if rate == DEGREE else "rad/s")


@pytest.mark.parametrize(
    ("header", "speed", "rate"),
    [
        ("t,speed,turn_rate", 1, 1),
        ("time,v,omega", 1, DEGREE),
        ("t,v,w", 1, 1),
        ("t,Velocity (km/h),Yaw rate (deg/s)", 1 / 3.6, DEGREE),
        ("t,speed_mph,yawRate", 0.44704, 1),
        ("t,speed [knots],gyro_z_dps", 1852 / 3600, DEGREE),
        ("t,linear_velocity_mm_s,angular_velocity", 1e-3, 1),
        ("t,vx (cm/s),wz", 0.01, 1),
        ("Time,twist.twist.linear.x,twist.twist.angular.z", 1, 1),
    ],
)
def test_the_headers_and_units_of_odometry(header, speed, rate):
    assert_odometry(read_odometry(stream(table(header, T, SPEEDS / speed, TURNS / rate)), LOG))


def test_columns_that_only_look_like_ours():
    others = "left_speed,cmd_speed,orientation.w,speed_std,angular_acceleration_z,gyro_bias_z"
    text = table(f"t,{others},odom.speed,odom.omega", T, np.ones((150, 6)), SPEEDS, TURNS)
    assert_odometry(read_odometry(stream(text), LOG))
    phone = table(axes("a@", "gF@", "w@"), T, FORCES - [0, 0, G], FORCES / G, RATES)
    assert_imu(imu_of(phone))
    header = axes("a@", "g@ (m/s2)", "w@").replace("t,", "TimeUS,T,")
    assert_imu(imu_of(table(header, T * 1e6, 25 + T, FORCES, FORCES, RATES)))
    odometry = read_odometry(stream(table("t,vx,vy,w", T, SPEEDS, T, TURNS)), LOG)
    assert "'vx' was taken for the forward speed" in odometry.notes[0]


def test_one_mapping_names_the_columns_and_units_of_every_file():
    columns = {"t": "Zeit", "ax": "a (1/16384 g)", "ay": "b", "az": "c", "gx": "gx (mrad/s)"}
    columns |= {"speed": "Tempo (km/h)", "turn_rate": "Drehung"}
    log = read_frame(RANGES.rename(columns={"t": "Zeit"}), columns=columns)
    assert log.notes == LOG.notes
    text = imu_text("Zeit,a,b,c,gx (dps),gy (dps),gz (dps)", G / 16384, 1e-3)
    assert_imu(imu_of(text, log, columns=columns))
    text = table("t,Tempo,Drehung [°/s]", T, SPEEDS * 3.6, TURNS / DEGREE)
    assert_odometry(read_odometry(stream(text), log, columns=columns))


def test_the_ways_in_which_a_table_is_saved():
    text = imu_text(axes("a@ (m/s²)", "g@ (°/s)"), rate=DEGREE)
    german = "Fahrt 7\n\n# Notiz\n" + text.replace(",", ";").replace(".", ",")
    lines = text.splitlines()
    units = imu_text(PLAIN + "\nms,m/s²,m/s²,m/s²,°/s,°/s,°/s", rate=DEGREE, times=T * 1000)
    for data in (
        german.encode("cp1252"),
        text.replace(",", "\t").encode("utf-16"),
        gzip.compress(text.encode()),
        "# " + imu_text().replace(",", " "),
        "\n".join([lines[0], *np.random.default_rng(0).permutation(lines[1:] + lines[1:9]), ""]),
        text + "3.0,0.1,0.2,9.",
        units,
        text + text,
        "\n".join([lines[0], *lines[70:], *lines[1:70], ""]),
        re.sub(r"(?m)(\d)$", r"\1 °/s", imu_text(rate=DEGREE)),
    ):
        assert_imu(imu_of(data))
    assert imu_of(units).guessed_unit is None


def test_frames_and_workbooks(tmp_path):
    frame = pd.read_csv(stream(imu_text()))
    assert_imu(read_imu(frame.set_index("t"), LOG))
    rows = [list(frame), *frame.to_numpy().tolist()]
    wheels = [["t", "v", "w"], *np.column_stack([T, SPEEDS, TURNS]).tolist()]
    (path := tmp_path / "run.xlsx").write_bytes(workbook(Wheels=wheels, A=rows[:9], B=rows))
    assert_odometry(read_odometry(path, LOG))
    with pytest.raises(LogError, match=r"several sheets hold IMU data: 'A', 'B'.*xlsx\[A\]"):
        read_imu(path, LOG)
    assert_imu(read_imu(path, LOG, sheet="B"))
    assert_imu(read_imu(f"{path}[B]", LOG))


def test_records():
    each = list(zip(T.tolist(), FORCES.tolist(), RATES.tolist(), strict=True))
    lists = [{"t": t, "accel": f, "gyro": r} for t, f, r in each]
    nested = [{"ts": t, "imu": {"acc": dict(zip("xyz", f, strict=True))}} for t, f, _ in each]
    nested += [{"ts": t, "imu": {"gyr": dict(zip("xyz", r, strict=True))}} for t, _, r in each]
    mixed = [{"t": 0, "anchor": "A1", "range": 2}, *lists]
    labelled = "{} -> aX={} aY={} aZ={} | gX: {}, gY: {}, gZ: {}\n"
    for text in (
        "\n".join(map(json.dumps, mixed)) + '\n{"t": 3.0, "accel": [0.1',
        "\n".join(map(json.dumps, nested)),
        json.dumps(lists),
        json.dumps({"ranges": mixed[:1] * 200, "imu": lists}, indent=1),
        pd.read_csv(stream(imu_text())).to_json(),
        "MPU ready\n" + "".join(labelled.format(t, *f, *r) for t, f, r in each),
    ):
        assert_imu(imu_of(text))


def test_what_rostopic_prints():
    log = read_frame(RANGES.assign(t=RANGES["t"] + UNIX))
    stamps = [UNIX * 10**9 + i * 20_000_000 for i in range(150)]
    each = list(zip(stamps, SPEEDS, TURNS, strict=True))
    for sec, nanosec in (("secs", "nsecs"), ("sec", "nanosec")):
        text = "".join(
            f"header:\n  stamp:\n    {sec}: {t // 10**9}\n    {nanosec}: {t % 10**9:9}\n"
            "  frame_id: ''\npose:\n  orientation:\n    w: 1.0\n  covariance:\n  - 0.0\n"
            f"twist:\n  twist:\n    linear: \n      x: {v}\n      z: 0.0\n"
            f"    angular:\n      x: 0.0\n      z: {w}\n  covariance: [0.0, 0.0]\n---\n"
            for t, v, w in each
        )
        assert_odometry(odometry := read_odometry(stream(text + "header:\n  sta"), log))
        assert odometry.guessed_unit is None
    header = "%time,field.header.stamp,field.twist.twist.linear.x,field.twist.twist.angular.z\n"
    text = header + "".join(f"{t},{t - UNIX * 10**9},{v},{w}\n" for t, v, w in each)
    assert_odometry(read_odometry(stream(text), log))
    assert_odometry(read_odometry(stream(text), LOG, columns={"t": "stamp"}))
    with pytest.raises(LogError, match=r"does not overlap.*--column t=stamp"):
        read_odometry(stream(text), LOG)


def write_bag(path, container, imus=("/imu/data",), wheels=True):
    """Write ranges and aiding, whose headers' stamps are of another clock, starting at 0."""
    store, connections = store_for(1 if container == "ros1" else 2), {}

    def new(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    def vector(*xyz):
        return new("geometry_msgs/Vector3", *xyz)

    def aiding():
        level = new("geometry_msgs/Quaternion", 0, 0, 0, 1)
        pose = new("geometry_msgs/Pose", new("geometry_msgs/Point", 0, 0, 0), level)
        for i in range(150):
            stamp = new("builtin_interfaces/Time", *divmod(i * 20_000_000, 10**9))
            header = new("std_msgs/Header", *[i][: container == "ros1"], stamp, "base")
            time, nine, many = EPOCHS[0][0] + i * 20_000_000, np.zeros(9), np.zeros(36)
            fields = level, nine, vector(*RATES[i]), nine, vector(*FORCES[i]), nine
            yield from ((name, time, new("sensor_msgs/Imu", header, *fields)) for name in imus)
            twist = new("geometry_msgs/Twist", vector(SPEEDS[i], 0, 0), vector(0, 0, TURNS[i]))
            yield "/cmd_vel", time, twist
            if wheels:
                where = new("geometry_msgs/PoseWithCovariance", pose, many)
                how = new("geometry_msgs/TwistWithCovariance", twist, many)
                yield "/odom", time, new("nav_msgs/Odometry", header, "base", where, how)

    if container == "ros1":
        bag, serialise = rosbag1.Writer(path), store.serialize_ros1
    else:
        bag = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[container])
        serialise = store.serialize_cdr
    with bag:
        bag.add_connection("/imu/silent", "sensor_msgs/msg/Imu", typestore=store)
        for topic, time, message in sorted([*messages(store), *aiding()], key=lambda m: m[1]):
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=store)
            bag.write(connections[topic], time, serialise(message, message.__msgtype__))
    return path


@pytest.mark.parametrize("container", ["ros1", "SQLITE3", "MCAP"])
def test_the_bag_that_holds_the_ranges(tmp_path, container):
    path = write_bag(tmp_path / "run.bag", container)
    log = read_log(path, stream(SURVEY))
    assert_imu(imu := read_imu(path, log))
    assert (imu.source, imu.notes, imu.guessed_unit) == (f"{path}[/imu/data]", (), None)
    assert_odometry(odometry := read_odometry(path, log, time_unit="ms"))
    assert odometry.source.endswith("[/odom]") and odometry.guessed_unit is None
    assert_imu(read_imu(path, LOG, columns={"t": "stamp"}))


def test_choosing_a_topic(tmp_path):
    path = write_bag(tmp_path / "run.bag", "ros1", imus=("/a", "/b"), wheels=False)
    log = read_log(path, stream(SURVEY))
    with pytest.raises(LogError, match=r"several topics hold IMU data: '/a', '/b'.*bag\[/a\]"):
        read_imu(path, log)
    assert_imu(read_imu(path, log, topic="b"))
    assert read_imu(f"{path}[/b]", log).source == f"{path}[/b]"
    with pytest.raises(LogError, match=r"no topic '/c'; the bag has '/a', '/b'"):
        read_imu(path, log, topic="/c")
    with pytest.raises(LogError, match=r"\[/battery\]: .* no column for 'ax'"):
        read_imu(path, log, topic="/battery")
    assert_odometry(odometry := read_odometry(path, log))
    assert "commands" in odometry.notes[0]


def test_types_of_ones_own(tmp_path):
    store, name = store_for(1), "my/msg/Sensors"
    store.register(get_types_from_msg("float32[3] gyro_rad\nfloat32[3] accel_m_s2\n", name))
    with rosbag1.Writer(path := tmp_path / "own.bag") as bag:
        topic = bag.add_connection("/sensors", name, typestore=store)
        for i, fields in enumerate(zip(np.float32(RATES), np.float32(FORCES), strict=True)):
            bag.write(topic, i * 20_000_000, store.serialize_ros1(store.types[name](*fields), name))
    assert_imu(read_imu(path, LOG))
    with pytest.raises(LogError, match=r"\[/sensors\]: .* no column for 'speed'"):
        read_odometry(path, LOG)

    (writer := McapWriter(file := io.BytesIO())).start()
    channel = writer.register_channel("wheels", "json", 0)
    for i, (v, w) in enumerate([*zip(SPEEDS, TURNS, strict=True), (1, None)]):
        data = json.dumps({"v": v} | ({"w": w} if w else {})).encode()
        writer.add_message(channel, i * 20_000_000, data, 0)
    writer.finish()
    assert_odometry(read_odometry(stream(file.getvalue()), LOG))


def test_dates_and_times_of_day():
    def dated(times, form):
        return (pd.Timestamp("2024-03-01 23:59:59") + pd.to_timedelta(times, "s")).strftime(form)

    frame = pd.read_csv(stream(imu_text()))
    for form in ("%Y-%m-%dT%H:%M:%S.%fZ", "%d/%m/%Y %H:%M:%S.%f", "%H:%M:%S.%f"):
        log = read_frame(RANGES.assign(t=dated(RANGES["t"].to_numpy(), form)), day_first=True)
        imu = read_imu(frame.assign(t=dated(T, form))[60:], log, day_first=True)
        np.testing.assert_allclose(imu.times - log.times[0], T[60:], atol=1e-6)


@pytest.mark.parametrize("start", [0, 5000])
@pytest.mark.parametrize("ticks", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("time_unit", [None, "ms"])
def test_a_bare_counter_is_read_in_the_unit_that_fits_the_log(start, ticks, time_unit):
    log = read_frame(RANGES.assign(t=RANGES["t"] + start))
    imu = imu_of(imu_text(times=(T + start) * ticks), log, time_unit=time_unit)
    np.testing.assert_allclose(imu.times, T + start, rtol=0, atol=1e-8)


def test_aiding_that_runs_on_long_after_the_log_stays_in_seconds():
    text = table("t,v,w", times := np.arange(0, 3000, 0.25), times * 0 + 1, times * 0 + 0.1)
    np.testing.assert_array_equal(read_odometry(stream(text), LOG).times, times)


def test_a_counter_that_wraps():
    log = read_frame(RANGES.assign(t=RANGES["t"] + 64))
    imu = imu_of(imu_text(times=np.rint((T + 64) * 1000) % 2**16), log, time_unit="ms")
    np.testing.assert_allclose(imu.times, T + 64)


def test_repeated_and_rounded_times():
    imu = imu_of(imu_text(times=np.where(np.arange(150) == 8, T[7], T)))
    np.testing.assert_allclose(imu.forces[7], FORCES[7:9].mean(axis=0))
    assert len(imu.times) == 149 and "averaged" in imu.notes[0]
    assert_imu(imu := imu_of(imu_text(times=np.floor(T))))
    assert imu.notes[0].startswith("Warning")


def test_gaps_are_skipped_and_wild_samples_kept():
    frame = pd.read_csv(stream(imu_text())).astype(object)
    frame.loc[3, "ay"], frame.loc[4, "t"], frame.loc[5, "gz"] = None, None, "ovf"
    frame.loc[9, ["ax", "gx"]] = 1e6
    imu = read_imu(frame, LOG)
    np.testing.assert_allclose(imu.times, np.delete(T, [3, 4, 5]))
    assert imu.forces[6, 0] == imu.rates[6, 0] == 1e6
    assert re.search("empty cell: 2.*damaged: 1, first on line 7", " ".join(imu.notes))


def test_gravity_shows_through_vibration_and_wild_samples():
    rng, times = np.random.default_rng(0), np.arange(3000) / 1000
    forces = rng.normal([0, 0, 1], 1.5, (3000, 3))
    forces[::50], forces[1000:1900] = 1e4, 0
    imu = imu_of(table(PLAIN, times, forces, rng.normal(0, 0.1, (3000, 3))))
    np.testing.assert_allclose(imu.forces, forces * G)


def test_a_clock_that_is_set_back_a_little_is_warned_of():
    imu = imu_of(imu_text(times=T - 0.31 * (T > 1)))
    assert re.match(r"Warning: .*line 53: the time goes back by 0.290 s", imu.notes[0])


def test_instruments_with_times_of_their_own():
    header = "t_tdoa,idA,t_acc,acc_x,acc_y,acc_z,t_gyro,gyro_x,gyro_y,gyro_z"
    slow = np.column_stack([T, RATES / DEGREE])[::2]
    slow = np.vstack([np.delete(slow, range(30, 40), axis=0), np.full((85, 4), np.nan)])
    text = table(header, T / 2, T * 0, T, FORCES / G, slow).replace("nan", "")
    for columns in (None, {"t": "t_tdoa"}):
        assert_imu(imu_of(text, columns=columns), np.r_[:59, 80:149], atol=1e-4)


def test_the_rows_of_the_logs_tag():
    frame = pd.read_csv(stream(imu_text()))
    both = pd.concat([frame.assign(tag="T1", gx=0.0), frame.assign(tag="T2")])
    assert_imu(read_imu(both, read_frame(RANGES.assign(tag="T2"))))
    with pytest.raises(LogError, match="the IMU data is of the tags 'T1', 'T2'"):
        read_imu(both, LOG)


def test_an_instrument_that_reads_nothing_is_warned_of():
    imu = imu_of(table(PLAIN, T, FORCES, 0 * RATES))
    odometry = read_odometry(stream(table("t,v,w", T, 0 * T, TURNS)), LOG)
    assert re.search("Warning.*angular rate is always 0", " ".join(imu.notes))
    assert re.search("Warning.*speed is always 0", " ".join(odometry.notes))


SHAKEN = np.random.default_rng(0).normal(0, 0.1, (150, 3)) + 1.3 * np.sin(2 * T)[:, None] ** 3
REFUSED = {
    r"line 2: no column for 'gz' among.*--column gz=": "Run\n" + imu_text(PLAIN[:-2] + "temp"),
    r"line 1: no column for 't'": imu_text("n" + PLAIN[1:]),
    r"line 1: each of 'ax', 'acc_x' could be 'ax'": table(PLAIN + ",acc_x", T, FORCES, RATES, T),
    r"no header.* --imu-header t,ax,ay,az,gx,gy,gz ": imu_text(""),
    r"no table with rows of numbers": PLAIN,
    r"line 152: 'inf' in column 'ay'.*Correct the cell": imu_text() + "3,0,inf,9,0,0,0\n",
    r"from 100.00 to 102.98, does not overlap .*, from 0.0 to 2.9": imu_text(times=T + 100),
    r"line 77: the time goes back by 1.480 s": imu_text(times=T[:75].tolist() * 2),
    r"line 62: the time goes back by 2.1": imu_text(times=np.r_[T[:60] + 1.01, T[:90] * 1.3]),
    r"only one time": imu_text(times=0 * T),
    r"Gravity seems to have been removed": table(PLAIN, T, SHAKEN, RATES),
    r"is typically .* m/s², and gravity.*removed": table(
        axes("a@ (g)", "g@"), T, SHAKEN / G, RATES
    ),
    r"raw counts.*'ax=ax \(1/16384 g\)'": imu_text(force=G / 16384),
    r"If it is in g, give --column 'ax=ax \(g\)'": imu_text(axes("a@ (m/s2)", "g@"), G),
    r"whole numbers with no unit": table(PLAIN, T, FORCES, np.rint(RATES / DEGREE * 131)),
    r"'gx \(LSB\)' cannot be in 'LSB'.*'deg/s'": imu_text(axes("a@", "g@ (LSB)")),
    r"line 2: the angular rate is 600 rad/s": imu_text(axes("a@", "g@ (rad/s)"), rate=1e-3),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(LogError, match=message):
        imu_of(REFUSED[message])


def test_speeds_beyond_belief():
    with pytest.raises(LogError, match=r"line 2: the speed is 1500 m/s.*'speed=v \(mm/s\)'"):
        read_odometry(stream(table("t,v,w", T, SPEEDS * 1000, TURNS)), LOG)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(DAMAGE)
def test_a_damaged_file_is_read_or_refused(damage):
    try:
        imu = read_imu(damaged(imu_text().encode(), damage), LOG)
    except LogError:
        return
    assert (np.diff(imu.times) > 0).all() and np.isfinite([imu.forces, imu.rates]).all()

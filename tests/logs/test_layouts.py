"""One log, laid out in other people's ways."""

import json

import numpy as np
import pandas as pd
import pytest

from ssm.logs import LogError, read_log, read_tags
from tests.logs.files import SURVEY, assert_reads, circle, read, stream, warnings_of

ROWS = circle(steps=30)
WIDE = ROWS.pivot(index="t", columns="anchor", values="value")
EPOCHS = [(t, row.tolist()) for t, row in WIDE.iterrows()]
NUMBERED = SURVEY.replace("A", "")


@pytest.mark.parametrize("anchors", [SURVEY, NUMBERED], ids=["A1", "1"])
@pytest.mark.parametrize(
    "header",
    [
        *("A{}", "a{}", "{}", "d{}", "range{}", "range_A{}", "rangeA{}", "A{}_range", "dist_{}"),
        *("anchor{}", "Anchor {}", "Distance to anchor {} [m]", "anchor_{}_distance", "ranges[{}]"),
        *("A{} (m)", "dist{}_m", "uwb.ranges.{}", "Anchor{}Range", "an{}"),
    ],
)
def test_a_column_for_each_anchor(header, anchors):
    frame = WIDE.set_axis([header.format(i) for i in range(4)], axis=1)
    others = {f"{name}{i}": 7 for i in range(4) for name in ("rssi_A", "true_range_", "x", "q")}
    assert_reads(read(frame.assign(**others, voltage=3.3).to_csv(), anchors), ROWS)


@pytest.mark.parametrize("separator", [";", "\t", " ", "   ", "|"])
def test_other_separators(separator):
    for frame in (WIDE.reset_index(), ROWS):
        assert_reads(read(frame.to_csv(index=False).replace(",", separator), SURVEY), ROWS)
    bare = ROWS.to_csv(index=False, header=False).replace(",", separator)
    assert_reads(read(bare, SURVEY, header="t,anchor,value"), ROWS)


def table(header, row):
    return "\n".join([header, *(row(t, values) for t, values in EPOCHS)]) + "\n"


def lines(row):
    return table("", row)


def records(make):
    return lines(lambda t, values: json.dumps(make(t, values)))


def items(values, name="id", value="range"):
    return [{name: f"A{i}", value: v, "rssi": -80} for i, v in enumerate(values)][::-1]


def each(text, values, between=","):
    return between.join(text.format(i=i, v=v, mm=round(v * 1000)) for i, v in enumerate(values))


def stamp(t):
    return f"12:00:{t:06.3f}"


LONG = ROWS.to_dict("records")
TEXTS = {
    "slots": table(
        "time," + each("id{i},dist{i}", range(4)),
        lambda t, v: f"{t}," + ",".join(f"A{i},{v[i]}" for i in (2, 0, 3, 1)),
    ),
    "to and from": ROWS.assign(from_id=9).rename(columns={"anchor": "to_id"}).to_csv(),
    "millis": table("millis,A0,A1,A2,A3", lambda t, v: f"{t * 1000:.0f}," + each("{v}", v)),
    "units row": table("t,A0,A1,A2,A3\ns,mm,mm,mm,mm", lambda t, v: f"{t}," + each("{mm}", v)),
    "a counter called id": table(
        "id,t,A0,A1,A2,A3", lambda t, v: f"{t * 10 % 4:.0f},{t}," + each("{v}", v)
    ),
    "monitor": table(
        "12:00:00.000 -> A0,A1,A2,A3", lambda t, v: f"{stamp(t)} -> " + each("{v}", v)
    ),
    "labelled": lines(lambda t, v: f"[{stamp(t)}] " + each("A{i}: {v} m", v, ", ")),
    "labelled rows": lines(
        lambda t, v: each(f"t={t} " + "anchor=A{i} dist={mm}mm rssi=-80", v, "\n")
    ),
    "labelled slots": lines(lambda t, v: f"time:{t} " + each("id:{i} range:{v}", v, " ")),
    "dw1000": lines(
        lambda t, v: each(
            f"{1.7e9 + t:.3f}," + "from: A{i}\t Range: {v} m\t RX power: -7 dBm", v, "\n"
        )
    ),
    "trek1000": lines(
        lambda t, v: (
            "mc 0f "
            + " ".join(f"{round(x * 1000):08x}" for x in v)
            + f" 095f c1 {round(t * 1000):08x} a0:0\n"
            + "mr 0f 000005a4 000004c8 00000436 000003f9 0958 c0 40424042 a0:0"
        )
    ),
    "early MaUWB": lines(
        lambda t, v: (
            f"{stamp(t)} > AT+RANGE=tid:3,mask:0F,seq:1,range:("
            + ",".join(f"{x * 100:.1f}" for x in v)
            + ",0,0,0,0),rssi:(-70.1,-70,-70,-70,0,0,0,0)"
        )
    ),
    "units in cells": table(
        "t,A0,A1,A2,A3", lambda t, v: f"{t * 1000:.0f} ms," + each("{mm} mm", v)
    ),
    "links with a time": records(lambda t, v: {"links": items(v, "A", "R"), "time": t}),
    "links as Python prints them": lines(lambda t, v: f"{stamp(t)} {items(v, 'A', 'R')}"),
    "json pairs": records(lambda t, v: {"t": t, "ranges": [[f"A{i}", x] for i, x in enumerate(v)]}),
    "json split": ROWS.to_json(orient="split"),
    "json rows": "\n".join(map(json.dumps, LONG)),
    "json items": records(lambda t, v: {"ts": t, "id": "T", "ranges": items(v)}),
    "json names": records(lambda t, v: {"t": t, "ranges": {f"A{i}": x for i, x in enumerate(v)}}),
    "json flat": records(lambda t, v: {"t": t} | {f"A{i}": x for i, x in enumerate(v)}),
    "json array": records(lambda t, v: {"time": t, "id": 0, "range": [*v, 0, 0], "pos": [1, 2]}),
    "json parallel": records(lambda t, v: {"t": t, "ids": [3, 2, 1, 0], "distances": v[::-1]}),
    "json objects": records(
        lambda t, v: {"t": t} | {f"A{i}": {"dist": x, "q": 1} for i, x in enumerate(v)}
    ),
    "json nested": records(
        lambda t, v: [
            {"tagId": "7", "timestamp": t, "data": {"anchorData": items(v, "anchorId", "distance")}}
        ]
    ),
    "json header": records(
        lambda t, v: {
            "header": {"stamp": {"sec": int(t), "nanosec": round(t % 1 * 1e9)}},
            "anchors": items(v),
        }
    ),
    "json stamped": lines(
        lambda t, v: f"[2024-03-01 {stamp(t)}] uwb/tag " + json.dumps({"m": items(v)})
    ),
    "json list": json.dumps(LONG),
    "json indented": json.dumps({"site": "hall", "data": LONG}, indent=2),
    "json a line each": "[\n" + ",\n".join(map(json.dumps, LONG)) + "\n]",
    "json one after another": "\n".join(json.dumps(row, indent=1) for row in LONG),
    "json columns": json.dumps(ROWS.to_dict("list")),
    "json of pandas": ROWS.to_json(),
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_other_layouts(text):
    log = read(text, SURVEY)
    assert_reads(log, ROWS)
    assert not warnings_of(log)


def test_rostopic_with_an_array_that_changes_its_length():
    header = "%time,field.id," + each("field.nodes{i}.id,field.nodes{i}.dis", range(3)) + ",field.v"
    text = table(
        header,
        lambda t, v: f"{t * 1e9:.0f},9," + each("{i},{v}", v[: 2 + round(t * 10) % 3]) + ",5",
    )
    assert_reads(read(text, SURVEY), ROWS[ROWS.index % 4 < 2 + ROWS.index // 4 % 3])


def test_differences_with_a_column_for_each_pair():
    frame = pd.DataFrame({f"tdoa_A{i}_A0": WIDE[f"A{i}"] - WIDE["A0"] for i in (1, 2, 3)})
    log = read(frame.to_csv(), SURVEY)
    assert (log.kind, set(log.reference), log.anchor[:3].tolist()) == ("tdoa", {0}, [1, 2, 3])
    assert "to 'A1' less the distance to 'A0'" in " ".join(log.notes)


def test_frames():
    anchors = pd.read_csv(stream(SURVEY), index_col="id")
    dated = WIDE.set_axis(
        pd.to_datetime(1.7e9, unit="s", utc=True)
        + pd.to_timedelta(WIDE.index, unit="s").round("ms")
    )
    elapsed = ROWS.assign(t=pd.to_timedelta(ROWS["t"], unit="s"))
    for frame in (ROWS, WIDE, dated.rename_axis(None), elapsed, ROWS.set_index(["t", "anchor"])):
        assert_reads(read_log(frame, anchors), ROWS)
    holes = ROWS.assign(value=ROWS["value"].mask(ROWS.index % 7 == 0).astype("Float64"))
    assert_reads(read_log(holes, anchors), holes.astype({"value": float}))


def test_several_files(tmp_path):
    (tmp_path / "anchors.csv").write_text(SURVEY)
    for name, rows in ROWS.groupby("anchor"):
        rows[["t", "value"]].to_csv(tmp_path / f"run_{name}.csv", index=False)
    assert_reads(read_log(sorted(tmp_path.glob("run*"))), ROWS)
    assert_reads(read_log([ROWS[60:], WIDE[:15].reset_index().iloc[:15]], stream(SURVEY)), ROWS)
    rival = ROWS.assign(t=ROWS["t"] + 0.05)
    assert "track each alone" in warnings_of(read_log([ROWS, rival], stream(SURVEY)))
    with pytest.raises(LogError, match=r"only one of this and .* has 'tag'"):
        read_log([ROWS, rival.assign(tag=1)], stream(SURVEY))


def two_tags(column):
    far = circle(steps=200)[-40:].assign(t=np.repeat(np.arange(10) * 0.3 + 0.05, 4).round(2))
    both = pd.concat([ROWS.assign(**{column: "T1"}), far.assign(**{column: "T2"})])
    return both.sort_values("t", kind="stable"), far


@pytest.mark.parametrize("column", ["tag", "Tag ID", "from_id", "device", "id"])
def test_tags_are_never_merged(column):
    both, far = two_tags(column)
    logs = read_tags(both, stream(SURVEY))
    assert [(name, log.tag) for name, log in logs.items()] == [("T1", "T1"), ("T2", "T2")]
    assert_reads(logs["T1"], ROWS)
    assert_reads(read_log(both, stream(SURVEY), tag="T2"), far)
    with pytest.raises(LogError, match=r"2 tags.*--tag T1.*read_tags"):
        read_log(both, stream(SURVEY))
    with pytest.raises(LogError, match="no tag 'T3'; the log has 'T1', 'T2'"):
        read_log(both, stream(SURVEY), tag="T3")
    assert len(read_log(both, stream(SURVEY), columns={"tag": "-"}).times) == len(both)


def test_columns_that_only_look_like_tags():
    for extra in ({"id": ROWS.index}, {"device": ROWS["anchor"]}, {"tag": ["start"] + [""] * 119}):
        assert_reads(read_log(ROWS.assign(**extra), stream(SURVEY)), ROWS)


def test_travel_times_with_a_speed():
    timed = ROWS.assign(value=ROWS["value"] / 343)
    assert_reads(read_log(timed, stream(SURVEY), speed=343), ROWS)
    timed = timed.assign(value=timed["value"] * 1e6).rename(columns={"value": "tof (us)"})
    assert_reads(read_log(timed, stream(SURVEY), speed=343), ROWS)


def test_a_rate_counts_lines_only_without_times():
    assert_reads(read_log(WIDE.reset_index(drop=True), stream(SURVEY), rate=10), ROWS)
    assert "--rate (rate=) was not used" in " ".join(read_log(WIDE, stream(SURVEY), rate=5).notes)
    assert read_log(WIDE, stream(SURVEY), rate=5, columns={"t": "-"}).times[4] == 0.2


RIVALS = WIDE.add_prefix("range_").join(WIDE.add_prefix("distance_") + 1)
REFUSED = {
    "unknown anchor 'A7'": WIDE.assign(A7=3.5).to_csv(),
    "each of 'range_A0', 'distance_A0' could be 'value'": RIVALS.to_csv(),
    "different units": WIDE.rename(columns={"A1": "A1 (cm)"}).to_csv(),
    "with no times.*--rate": WIDE.to_csv(index=False),
    "5 columns with no header.*--header": WIDE.to_csv(header=False),
    "RINEX.*positions.*RTKLIB": "3.04  OBSERVATION DATA  RINEX VERSION / TYPE\n",
    "GnssLogger.*gnss_lib_py": "# Raw,utcTimeMillis,TimeNanos,FullBiasNanos,Svid\nRaw,1,2,3,4\n",
    "lep.*les or lec": "dwm> lep\nPOS,2.57,2.00,1.67,97\n",
    "JSON lines, with no column for 'anchor', 'value' among 'a', 'b'": '{"a": 1, "b": 2}\n' * 3,
    "line 3: the JSON is damaged": '[\n{"t": 1},\n{"t": ',
    "binary.*baud": bytes(range(256)) * 9,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_says_what_the_file_looks_like(message):
    with pytest.raises(LogError, match=message):
        read(REFUSED[message], SURVEY)


def test_a_family_of_columns_can_be_chosen():
    assert_reads(read(RIVALS.to_csv(), SURVEY, columns={"value": "range"}), ROWS)


@pytest.mark.parametrize(
    ("log", "anchors", "said"),
    [
        (1000, 1, "--unit mm"),
        (100, 1, "--unit cm"),
        (1, 1000, "--anchors-unit"),
        (1000, 1000, "--unit mm"),
    ],
)
def test_an_unstated_unit_is_doubted(log, anchors, said):
    survey = pd.read_csv(stream(SURVEY), index_col="id") * anchors
    rows = ROWS.assign(value=(ROWS["value"] * log).round(0 if log > 1 else 3))
    try:
        text = warnings_of(read_log(rows, survey))
    except LogError as error:
        text = str(error)
    assert said in text


def test_the_derived_files_of_2021():
    header = (
        "phoneName,millisSinceGpsEpoch,constellationType,svid,signalType,xSatPosM,ySatPosM,"
        "zSatPosM,satClkBiasM,rawPrM,rawPrUncM,isrbM,ionoDelayM,tropoDelayM"
    )
    log = read_log(
        stream(f"{header}\nPixel4,1273529464442,3,24,GLO_G1,1e7,2e7,3e6,1000,2e7,4,100,10,1\n")
    )
    assert (log.names, log.values.tolist(), log.tag) == (("GLO_G1_24",), [2e7 + 889], "Pixel4")
    assert log.clock.stamps(log.times) == ["1589494245.442"]  # A second before its stamp.

"""A refusal's flags, typed as they stand, lead to the right readings or to a plain statement."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm.cli import main
from ssm.logs import LogError, read_imu, read_log, read_truth
from tests.logs.files import CORNERS, SURVEY, assert_reads, circle, stream

ROWS = circle(steps=40)
ODD = {"t": "Zeit [?]", "anchor": "Sender", "value": "Abstand roh", "rssi": "Pegel", "n": "lfd"}
EXTRAS = ["rssi", "word", "counter", "dates", "numbers", "tag"]
FLAG = re.compile(r"--([a-z-]+) ('[^']*'|\S+) \(")


def table(wide, timed, titles, extras, order, separator, trailing, unit):
    rows = ROWS.assign(value=(ROWS["value"] * 1000).round().astype(int)) if unit == "mm" else ROWS
    if wide:
        rows = rows.pivot(index="t", columns="anchor", values="value").reset_index()
    else:
        rows = rows[[["t", "anchor", "value"][place] for place in order]]
    rows = rows.drop(columns=[] if timed else "t")
    if "rssi" in extras:
        rows = rows.assign(rssi=np.random.default_rng(0).integers(-90, -60, len(rows)))
    if "counter" in extras:
        rows = rows.assign(n=np.arange(len(rows)) + 17) if timed else rows
    if "dates" in extras and timed:
        stamps = pd.to_datetime(1.7e9 + rows["t"], unit="s").dt.round("ms")
        rows = rows.assign(t=stamps.dt.strftime("%Y-%m-%dT%H:%M:%S.%f"))
    if "numbers" in extras and not wide:
        rows = rows.assign(anchor=rows["anchor"].str[1])
    if "tag" in extras:
        rows.insert(1, "wer", 7)
    if "word" in extras:
        rows.insert(0, "what", "RNG")
    if titles == "odd":
        rows = rows.rename(columns=ODD | {f"A{j}": f"Kanal {'abcd'[j]}" for j in range(4)})
    text = rows.to_csv(index=False, header=titles != "none", sep=separator)
    lines = [line + separator * trailing for line in text.splitlines()]
    return "# " * (titles == "comment") + "\n".join(lines) + "\n"


def follow_advice(folder, rate):
    """Return what the command last said, once it succeeds or advises nothing new."""
    words = ["convert", str(folder / "log.txt"), "--out", str(folder / "out")]
    for _ in range(4):
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        said = result.output if result.exit_code else ""
        found = [
            flag for flag in FLAG.findall(said.partition("if not,")[0]) if "HEADER" not in flag[1]
        ]
        if not found:
            return result
        for flag, value in found:
            words += [f"--{flag}", str(rate) if flag == "rate" else shlex.split(value)[0]]
    raise AssertionError(f"the advice goes in circles: {words}")


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    wide=st.booleans(),
    timed=st.booleans(),
    titles=st.sampled_from(["none", "usual", "odd", "comment"]),
    extras=st.sets(st.sampled_from(EXTRAS)),
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t| "),
    trailing=st.booleans(),
    unit=st.sampled_from(["m", "mm"]),
)
def test_following_the_advice_ends_in_the_right_readings(tmp_path_factory, **shape):
    folder = tmp_path_factory.mktemp("advice")
    (folder / "anchors.csv").write_text(SURVEY)
    (folder / "log.txt").write_text(table(**shape))
    result = follow_advice(folder, 10 if shape["wide"] else 40)
    assert result.exit_code == 0, result.output
    expected = ROWS if shape["wide"] or shape["timed"] else ROWS.assign(t=np.arange(160) / 40)
    assert_reads(read_log(folder / "out" / "measurements.csv"), expected)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("columns", "statement"),
    [
        ({"Zeit": np.arange(50) / 10, "Akku": 4 - np.sin(np.arange(50))}, "nothing to track"),
        ({"sow": np.arange(50) // 5, "pr (a, b)": 2e7 + np.sin(np.arange(50))}, "satellites' pos"),
    ],
)
def test_a_table_with_nothing_to_track_is_called_so(columns, statement, header):
    text = pd.DataFrame(columns).round(3).to_csv(index=False, sep=";", header=header)
    with pytest.raises(LogError, match=statement) as refused:
        read_log(stream(text), stream(SURVEY))
    assert not FLAG.search(str(refused.value))


def test_a_range_is_not_taken_for_the_time():
    text = table(True, False, "none", (), (), ",", False, "m")
    with pytest.raises(LogError, match=r"rises and falls.*--header A0,A1,A2,A3 .*--rate"):
        read_log(stream(text), stream(SURVEY), header="t,A0,A1,A2")


@pytest.mark.parametrize("other", ["odom {t} 0.5 0.1 0.2", "odom {t} 0.5 0.1", "odom {t} 0.5"])
def test_records_of_another_type_are_skipped_and_counted(other):
    lines = (f"range {t} {value} {name}\n{other.format(t=t)}\n" for t, name, value in ROWS.values)
    text = "".join(lines)
    with pytest.raises(LogError, match="--header _,t,value,anchor "):
        read_log(stream(text), stream(SURVEY))
    log = read_log(stream(text), stream(SURVEY), header="_,t,value,anchor")
    assert_reads(log, ROWS)
    assert log.skipped == len(ROWS)


def test_other_files_are_told_their_own_flags():
    log, times = read_log(ROWS, stream(SURVEY)), np.arange(0, 4, 0.01).round(2)
    wave = np.sin(9 * times)[:, None].round(3)

    def text(*columns):
        return io.StringIO(pd.DataFrame(np.column_stack(columns)).to_csv(index=False, header=False))

    with pytest.raises(LogError, match=r"--truth-header t,x,y,z \(header='t,x,y,z'\)"):
        read_truth(text(times, wave + CORNERS[2], wave), log)
    with pytest.raises(LogError, match="--imu-header t,gx,gy,gz,ax,ay,az "):
        read_imu(text(times, wave * [0.1, 0.2, 0.3], wave + np.array([0, 0, 9.8])), log)
    with pytest.raises(LogError, match="--anchors-header x,y "):
        read_log(ROWS, text(CORNERS))
    with pytest.raises(LogError, match=r"--truth-offset -500\.0 "):
        read_truth(text(times + 500, wave, wave), log, header="t,x,y")

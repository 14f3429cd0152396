"""The sample of each form, read whole, followed, and damaged."""

import contextlib
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm.cli import main
from ssm.logs import LogError, follow_log, read_tags
from tests.logs.files import assert_same, warnings_of

FOLDER = Path(__file__).with_name("forms")
FORMS = sorted(path.name for path in FOLDER.iterdir() if path.is_dir())
OPTIONS = {
    "wide_no_header": {"header": "t,tag,0,1,2,3", "time_unit": "ms", "unit": "mm"},
    "dwm1001_lec": {"rate": 10},
    "makerfabs_json": {"rate": 2},
    "pozyx_ranges": {"time_unit": "ms", "unit": "mm", "anchors_unit": "mm"},
    "acoustic_detections": {"speed": 1500},
}
NAMES = dict.fromkeys(["anchor", "reference", "tag", "id"], str)


def files(form):
    return sorted((FOLDER / form).glob("log*")), next((FOLDER / form).glob("anchors.*"), None)


@pytest.mark.parametrize("form", FORMS)
def test_convert_writes_the_expected_readings(form, tmp_path):
    logs, anchors = files(form)
    flags = OPTIONS.get(form, {}) | ({"anchors": anchors} if anchors else {}) | {"out": tmp_path}
    words = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
    result = CliRunner().invoke(main, ["convert", *map(str, logs), *words], catch_exceptions=False)
    assert result.exit_code == 0 and "Warning" not in result.output
    assert all(f"{label}: " in result.output for label in ("Form", "Units", "Clock", "Skipped"))
    for ours, theirs in (("measurements", "expected"), ("anchors", "expected_anchors")):
        if (FOLDER / form / f"{theirs}.csv").exists():
            found = pd.read_csv(tmp_path / f"{ours}.csv", dtype=NAMES)
            expected = pd.read_csv(FOLDER / form / f"{theirs}.csv", dtype=NAMES)
            if "id" in found:
                expected = expected[expected["id"].isin(found["id"])]
            assert set(found) - {"sigma"} == set(expected)
            keys = [name for name in ("tag", "t", "anchor", "id") if name in found]
            pair = [
                f[list(expected)].sort_values(keys, ignore_index=True) for f in (found, expected)
            ]
            pd.testing.assert_frame_equal(*pair, check_dtype=False, rtol=0, atol=5e-4)
    before = read_tags(logs, anchors, **OPTIONS.get(form, {}))
    after = read_tags(tmp_path / "measurements.csv")
    for old, new in zip(before.values(), after.values(), strict=True):
        assert_same(old, new)


@pytest.mark.parametrize("form", FORMS)
def test_gzipped_utf16_with_windows_line_ends(form):
    logs, anchors = files(form)
    texts = [path.read_text().replace("\n", "\r\n").encode("utf-16") for path in logs]
    saved = [io.BytesIO(gzip.compress(text)) for text in texts]
    both = [read_tags(each, anchors, **OPTIONS.get(form, {})).values() for each in (logs, saved)]
    for old, new in zip(*both, strict=True):
        assert_same(old, new)


class Trickle(io.BytesIO):
    def read1(self, size=-1):
        return super().read(37)


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"rostopic_per_anchor"}))
def test_following_gives_the_same_readings(form):
    (path,), anchors = files(form)

    def rows(logs):
        return sorted(
            (round(t + log.clock.origin, 4), log.names[a], v, p)
            for log in logs
            for t, a, v, p in zip(
                log.times,
                log.anchor,
                log.values,
                (
                    log.positions[log.anchor] if log.kind != "pseudorange" else log.transmitters
                ).tolist(),
                strict=True,
            )
        )

    options = OPTIONS.get(form, {})
    followed = list(follow_log(Trickle(path.read_bytes()), anchors, **options))
    whole = read_tags(path, anchors, **options).values()
    assert rows(followed) == rows(whole) and len(followed) > 3
    assert {log.kind for log in followed} == {log.kind for log in whole}
    assert not any(map(warnings_of, followed))


@pytest.mark.parametrize(
    ("form", "flag"),
    [
        (form, name)
        for form, options in OPTIONS.items()
        for name in list(options)[:1]
        if name != "time_unit"
    ],
)
def test_what_the_log_cannot_tell_is_asked_for(form, flag):
    with pytest.raises(LogError, match=f"--{flag}"):
        read_tags(*files(form))


JUNK = st.binary(max_size=6) | st.text('",;:\n\t -+.e9#[]{}()=/°', max_size=8).map(str.encode)
DAMAGE = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), JUNK), min_size=1, max_size=4)


def damaged(data, damage):
    for share, cut, junk in damage:
        place = int(share * len(data))
        data = data[:place] + junk + data[place + cut :]
    return io.BytesIO(data)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(FORMS), DAMAGE, st.booleans())
def test_damage_gives_logs_or_a_log_error(form, damage, in_anchors):
    (log, *_), anchors = files(form)
    if in_anchors and anchors:
        anchors = damaged(anchors.read_bytes(), damage)
    else:
        log = damaged(log.read_bytes(), damage)
    try:
        logs = read_tags(log, anchors, **OPTIONS.get(form, {}))
    except LogError as error:
        assert str(error).endswith(".")
    else:
        assert all(len(each.times) and (np.diff(each.times) >= 0).all() for each in logs.values())


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.sampled_from(FORMS), DAMAGE)
def test_damage_on_a_pipe_gives_logs_or_a_log_error(form, damage):
    (log, *_), anchors = files(form)
    pipe = Trickle(damaged(log.read_bytes(), damage).getvalue())
    with contextlib.suppress(LogError):
        assert all(len(each.times) for each in follow_log(pipe, anchors, **OPTIONS.get(form, {})))


@pytest.mark.parametrize("form", ["dwm1001_les", "makerfabs_json"])
@pytest.mark.parametrize(
    "wrapping",
    [
        "Mar 14 12:00:{t:09.6f} {line}",
        "03-14 12:00:{t:06.3f} {line}",
        "[{t:.6f} 0.500000] {line}",
        "[INFO] [17100000{t:012.9f}] [uwb_node]: {line}",
        "17100000{t:06.3f} b'{line}\\r\\n'",
        '17100000{t:06.3f},"{quoted}"',
        "{line},17100000{t:06.3f}",
    ],
)
def test_what_scripts_put_round_a_line(form, wrapping):
    (path,), anchors = files(form)
    lines = [line.split("] ", 1)[-1] for line in path.read_text().splitlines()[2:]]
    lines = [line if "=" in line or "{" in line else "" for line in lines]
    wrapped = [
        wrapping.format(t=i / 2, line=line, quoted=line.replace('"', '""'))
        for i, line in enumerate(filter(None, lines))
    ]
    (plain,) = read_tags(io.StringIO("\n".join(lines)), anchors, rate=2).values()
    (found,) = read_tags(io.StringIO("\n".join(wrapped)), anchors).values()
    np.testing.assert_array_equal(found.values, plain.values)
    np.testing.assert_allclose(np.diff(found.times), np.diff(plain.times))

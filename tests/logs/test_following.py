"""Following a real pipe. Each `next` would block for ever if a line were held back."""

import io
import os
import time
import tracemalloc
from contextlib import contextmanager
from itertools import islice

import attrs
import numpy as np
import pytest

from ssm.logs import LogError, follow_log
from tests.logs.files import SURVEY, assert_reads, circle, stream, warnings_of
from tests.logs.test_forms import Trickle


@contextmanager
def pipe(anchors=SURVEY, mode="rb", **options):
    """Yield a function that sends text and returns the next log."""
    outlet, inlet = os.pipe()
    # In place of blocking, a read with nothing to read then ends the log, and the test fails.
    os.set_blocking(outlet, False)
    with open(outlet, mode) as reading, open(inlet, "wb", buffering=0) as writing:
        logs = follow_log(reading, anchors and stream(anchors), **options)
        yield lambda text: (writing.write(text.encode()), next(logs))[1]


@pytest.mark.parametrize("mode", ["rb", "r"])
def test_each_line_of_a_table_comes_at_once(mode):
    with pipe(mode=mode) as send:
        first = send("t,anchor,value\n1700000000.5,A2,3.5\n")
        second = send("booting\n1700000001.0,A1,-1\n1700000001.25,A0,4\n")
    assert first.names == second.names == ("A0", "A1", "A2", "A3") and first.clock == second.clock
    assert (first.anchor.tolist(), second.anchor.tolist(), second.skipped) == ([2], [0], 2)
    assert (first.times.tolist(), second.times.tolist(), second.kind) == ([0.5], [1.25], "range")


def test_lines_with_no_times_are_stamped_as_they_arrive_and_anchors_keep_their_places():
    with pipe(anchors=None) as send:
        start = time.time()
        first = send("0,2.25]=3.1 le_us=2\rdwm> les\rB877[8.00,9.00,2.40]=7.94 le_us=9\r")
        second = send("\n0A01[0.00,0.00,2.40]=5.15 B877[8.00,9.00,2.40]=7.90\r\n1151[5.0")
        end = time.time()
    assert (first.names, second.names) == (("B877",), ("B877", "0A01"))
    assert second.positions[second.anchor].tolist() == [[8, 9, 2.4], [0, 0, 2.4]]
    times = [log.clock.origin + log.times[0] for log in (first, second)]
    assert start - 0.01 < times[0] < times[1] < end + 0.01


def test_tags_come_apart_and_a_stranger_is_named_once():
    with pipe(rate=2) as send:
        one = send('{"tag": 1, "ranges": {"A0": 3, "A9": 4}}\n')
        two = send('{"tag": 2, "ranges": {"A0": 5, "A9": 4}}\n')
    assert (one.tag, two.tag, two.times.tolist(), two.values.tolist()) == ("1", "2", [0.5], [5])
    assert "unknown anchor 'A9'" in warnings_of(one) and not warnings_of(two)


@pytest.mark.parametrize(
    ("stamps", "step", "options"),
    [
        (["23:59:59.9", "00:00:00.1"], 0.2, {}),
        (["65500", "64"], 0.1, {"time_unit": "ms"}),
        (["500.0", "0.3", "0.4"], 0.1, {}),  # It takes a second line to tell a restart from damage.
    ],
)
def test_time_never_starts_again(stamps, step, options):
    with pipe(**options) as send:
        first = send(f"t,A0,A1\n{stamps[0]},3,8\n")
        second = send("".join(f"{stamp},3,8\n" for stamp in stamps[1:]))
    assert second.times[0] - first.times[0] == pytest.approx(step)


class Endless(io.RawIOBase):
    def __init__(self, line):
        self.line, self.count = line, 0

    def read(self, size):
        self.count += 1
        return "".join(self.line.format(n=50 * self.count + i) for i in range(50)).encode()


def test_memory_is_constant():
    logs = follow_log(Endless('{{"t": {n}, "id": {n}, "A0": 3.5}}\nbattery {n}\n'), stream(SURVEY))
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(3):
            assert sum(len(log.times) for log in islice(logs, 40)) == 2000
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[2] - sizes[1] < 30_000


@pytest.mark.parametrize(
    ("line", "message"),
    [("hello\n", "no column"), ("from: 77\t Range: 3.1 m\n", "unknown anchor '77'")],
)
def test_a_pipe_that_gives_nothing_is_refused(line, message):
    with pytest.raises(LogError, match=message):
        next(follow_log(Endless(line), stream(SURVEY)))


LINES = circle(steps=60).assign(t=lambda rows: rows["t"] + 100).to_csv(index=False).splitlines()


def followed(lines, **options):
    data = "\n".join([*lines, ""]).encode(errors="surrogateescape")
    return list(follow_log(Trickle(data), stream(SURVEY), **options))


@pytest.mark.parametrize("place", [2, 100, 103])
@pytest.mark.parametrize(
    "line",
    ['102.5,"A0,5', "1102.5,A0,5", "2.5,A0,5", "104.9,A0,5", "x" * 70_000, '102.5,A0,"5,25"'],
    ids=["quote", "far ahead", "far back", "a little ahead", "overlong", "another decimal mark"],
)
def test_one_damaged_line_is_counted_and_changes_nothing_else(line, place):
    logs = followed([*LINES[:place], line, *LINES[place:]])
    assert_reads(attrs.evolve(logs[0], **columns(logs)), circle(steps=60))
    assert sum(log.skipped for log in logs) == 1 and not any(map(warnings_of, logs))


def columns(logs):
    names = ("times", "values", "anchor")
    return {name: np.concatenate([getattr(log, name) for log in logs]) for name in names}


def test_a_stranger_is_named_with_its_own_line():
    text = "\n".join([*LINES[:100], "102.4,A9,5", *LINES[100:]])
    assert "line 101: unknown anchor 'A9'" in warnings_of(
        next(follow_log(stream(text), stream(SURVEY)))
    )


def test_wrong_units_are_told_within_the_first_rounds():
    rows = circle(steps=35)
    with pytest.raises(LogError, match="--unit mm"):
        followed(rows[:40].assign(value=rows["value"] * 1000).to_csv(index=False).splitlines())
    logs = followed(rows.assign(t=rows["t"] * 1000).to_csv(index=False).splitlines())
    assert "".join(map(warnings_of, logs)).count("--time-unit ms") == 1


def test_a_table_that_will_never_do_is_told_what_it_lacks():
    with pytest.raises(LogError, match="--header t,anchor,value "):
        followed(LINES[1:60])

"""Following a real pipe. Each `next` would block for ever if a line were held back."""

import io
import os
import time
import tracemalloc
from contextlib import contextmanager
from itertools import islice

import pytest

from ssm.logs import LogError, follow_log
from tests.logs.files import SURVEY, stream, warnings_of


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
        (["500.0", "0.3"], 0.1, {}),
    ],
)
def test_time_never_starts_again(stamps, step, options):
    with pipe(**options) as send:
        first, second = send(f"t,A0,A1\n{stamps[0]},3,8\n"), send(f"{stamps[1]},3,8\n")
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

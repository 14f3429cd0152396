import csv
import gzip
import io

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ssm.logs._cells.clock import LogClock
from ssm.logs._write import write_table
from tests.logs.files import read

NAMES = st.from_regex(r'[A-Zaü07=][a-z0-9é,;"#]{0,3}', fullmatch=True)
STYLES = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t"),
        "mark": st.sampled_from(".,"),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.sampled_from(["", "Run 7", "# t, x; y"]),
        "pack": st.sampled_from([bytes, gzip.compress]),
        "random": st.randoms(use_true_random=False),
    }
)
CLOCKS = st.sampled_from(
    [
        LogClock(),
        LogClock(origin=1_700_000_000, shift=3),
        LogClock(origin=1_700_000_000, separator="T", zone="+05:30", offset=19800),
    ]
)


def saved(header, rows, *, separator, mark, end, encoding, quoting, title, pack, random):
    order = random.sample(range(len(header)), len(header))
    text = io.StringIO(newline="")
    text.write(title + end)
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    for row in [header, *random.sample(rows, len(rows))]:
        cells = [c if isinstance(c, str) else f"{c:.4f}".replace(".", mark) for c in row]
        writer.writerow([cells[i] for i in order])
    return pack(text.getvalue().encode(encoding))


@given(st.lists(NAMES, min_size=2, max_size=5, unique=True), st.data(), STYLES, STYLES)
def test_any_spelling_reads_back(names, data, log_style, anchor_style):
    places = {name: [100.0 * i, -0.5 * i] for i, name in enumerate(names)}
    number = st.integers(-(10**6), 10**6).map(lambda n: n / 10**4)
    row = st.tuples(number, st.permutations(names), number).map(lambda r: (r[0], *r[1][:2], r[2]))
    rows = data.draw(st.lists(row, min_size=1, max_size=12))
    log = read(
        saved(["Time", "anchor", "reference", "VALUE"], rows, **log_style),
        saved(["id", "x", "y"], [(name, *xy) for name, xy in places.items()], **anchor_style),
    )
    found = list(zip(log.times, log.anchor, log.reference, log.values, strict=True))
    assert found == sorted(found)
    assert sorted((t, log.names[i], log.names[j], v) for t, i, j, v in found) == sorted({*rows})
    assert log.positions.tolist() == [places[name] for name in log.names]


@given(CLOCKS, st.lists(st.integers(1, 10**14), min_size=1, unique=True), st.floats(1e-5, 3e7))
def test_a_written_table_reads_back(clock, nanoseconds, value):
    times, text = np.sort([0, *nanoseconds]) / 1e9, io.StringIO()
    columns = {"anchor": np.full(len(times), "007"), "value": np.full(len(times), value)}
    write_table(text, clock, times, columns)
    log = read(text.getvalue(), "id,x,y\n007,0,0\n")
    assert (log.clock.origin, log.times.tolist()) == (clock.origin, times.tolist())
    np.testing.assert_allclose(log.values, value, rtol=0, atol=1e-6)

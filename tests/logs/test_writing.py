import csv
import gzip
import io
import sys

import numpy as np
import pytest

from ssm.core.support.outputs import check_outputs
from ssm.logs import LogError
from ssm.logs._cells.clock import LogClock
from ssm.logs._write import write_table


def written(times, columns):
    text = io.StringIO()
    write_table(text, LogClock(decimals=1), np.array(times), columns)
    return list(csv.reader(io.StringIO(text.getvalue())))


def test_numbers_keep_the_digits_that_matter():
    columns = {"x": np.array([5037234.4572019, -0.0]), "sd": np.array([1.5e-12, np.nan])}
    assert written([0, 0.25], columns | {"n": np.array([3, 4])}) == [
        ["t", "x", "sd", "n"],
        ["0.00", "5037234.457202", "1.5e-12", "3"],
        ["0.25", "0", "", "4"],
    ]


@pytest.mark.parametrize("name", ["A1", "0x1F", "Küche", 'a,"b";=c', "%s"])
def test_a_header_reads_back(name):
    assert written([0], {name: np.array([1])}) == [["t", name], ["0.0", "1"]]


def test_a_long_gzipped_table(tmp_path):
    times = np.arange(60_000) / 4
    write_table(tmp_path / "out.csv.gz", LogClock(), times, {"x": -times})
    with gzip.open(tmp_path / "out.csv.gz", "rt") as file:
        np.testing.assert_array_equal(
            np.loadtxt(file, delimiter=",", skiprows=1).T, [times, -times]
        )


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    class Interrupting:
        def __str__(self):
            raise KeyboardInterrupt

    (out := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(out, LogClock(), np.zeros(1), {"x": np.array([Interrupting()])})
    assert (out.read_text(), list(tmp_path.iterdir())) == ("old", [out])


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["./log.csv"], "same file as the input log.csv"),
        (["soft.csv"], "same file as the input"),
        (["hard.csv"], "same file as the input"),
        (["anchors.csv"], "same file as the input"),
        (["piped.csv"], "standard input"),
        (["new.csv", None, "./new.csv"], "same file as the output"),
        (["."], "is a folder"),
        (["absent/new.csv"], "does not exist"),
    ],
)
def test_outputs_that_are_refused(tmp_path, monkeypatch, outputs, message):
    monkeypatch.chdir(tmp_path)
    for name in ("log.csv", "anchors.csv", "piped.csv", "old.csv"):
        (tmp_path / name).touch()
    (tmp_path / "soft.csv").symlink_to("log.csv")
    (tmp_path / "hard.csv").hardlink_to("log.csv")
    with open("piped.csv") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        check_outputs(["old.csv", "new.csv", None], ["log.csv", "-", None])
        with pytest.raises(LogError, match=message):
            check_outputs(outputs, ["log.csv", "-", None])

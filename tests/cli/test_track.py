import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssm.cli._track import UPDATES
from ssm.logs._export import TABLES

QUICK = "track log.csv --sigma 0.1 --accel 0.1"


def test_the_track_goes_to_standard_output_and_all_else_to_standard_error(ssm):
    result = ssm("track log.csv --truth truth.csv")
    frame, truth = pd.read_csv(io.StringIO(result.stdout)), pd.read_csv("truth.csv")
    assert list(frame.columns[:5]) == ["t", "x", "y", "x_std", "y_std"]
    error = np.sqrt(((frame[["x", "y"]] - truth[["x", "y"]]) ** 2).sum(axis=1).mean())
    assert f"RMSE {error:.3f} m" in result.stderr and error < 0.1
    assert re.search(r"540 used, 6\d flagged", result.stderr)
    assert re.search(r"Worst anchors: A2 \(3\d%\)", result.stderr)
    assert result.stderr.count("(inferred)") == 3


def test_the_truth_never_reaches_the_filter(ssm):
    assert ssm("track log.csv --truth truth.csv").stdout == ssm("track log.csv").stdout


@pytest.mark.parametrize("update", UPDATES)
def test_every_update_runs(ssm, update):
    result = ssm(f"{QUICK} --update {update} --smooth --truth truth.csv")
    assert float(re.search(r"RMSE (\S+)", result.stderr)[1]) < (0.7 if update != "mixture" else 0.1)


def test_a_spreadsheets_copy_on_standard_input_gives_the_same_track(ssm):
    log = pd.read_csv("log.csv").sample(frac=1, random_state=0)
    log["t"], log["value"] = (1000 * log["t"]).round(), (100 * log["value"]).round(2)
    log.columns = ["Time (ms)", "Anker", "Reference", "Value [cm]"]
    text = "Flight 7\r\n\r\n" + log.to_csv(sep=";", decimal=",", lineterminator="\r\n")
    line = QUICK.replace("log.csv", "- --anchors anchors.csv --column anchor=Anker")
    assert ssm(line, input=gzip.compress(text.encode("utf-16"))).stdout == ssm(QUICK).stdout


def test_dates_come_back(ssm):
    log = pd.read_csv("log.csv")
    log["t"] = [f"2024-03-01T12:00:{t:04.1f}00001Z" for t in log["t"]]
    log.to_csv("log.csv")
    assert ssm(QUICK).stdout.splitlines()[2].startswith("2024-03-01T12:00:00.100001Z,")


def test_names_stay_text_in_the_files_written(ssm):
    for name in ("log.csv", "anchors.csv"):
        text = Path(name).read_text().replace("A2", "=1+1").replace("A3", r"$\bad$<b>")
        Path(name).write_text(text)
    assert ssm(f"{QUICK} --out o.csv --faults f.csv --plot p.svg").exit_code == 0
    assert pd.read_csv("f.csv")["fault_=1+1"][35:55].min() > 0.9
    assert r">$\bad$&lt;b&gt;</text>" in Path("p.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("track absent.csv", "absent.csv"),
        ("track anchors.csv", "anchors.csv, line 1"),
        (f"{QUICK} --out log.csv", "same file as the input"),
        (f"{QUICK} --out anchors.csv", "same file as the input"),
        (f"{QUICK} --out o.csv --faults o.csv", "same file as the output"),
        (f"{QUICK} --out absent/o.csv", "does not exist"),
        (f"{QUICK} --plot p.docx", "--plot"),
        (f"{QUICK} --near here", "--near"),
        (f"{QUICK} --column t", "NAME=HEADER"),
        (f"{QUICK} --epoch nan", "epoch"),
        (f"{QUICK} --faults -", "standard output"),
        ("track log.csv --sigma -1", "sigma must be above 0"),
        ("track - --truth -", "standard input"),
        ("demo --save .", "this file exists"),
    ],
)
def test_a_mistake_is_explained_and_changes_no_file(ssm, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = ssm(line)
    assert result.exit_code in (1, 2) and message in result.stderr and not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_interruption_leaves_the_old_output(ssm, monkeypatch):
    def interrupted(*arguments):
        yield "t,x,y\n"
        raise KeyboardInterrupt

    monkeypatch.setitem(TABLES, "csv", interrupted)
    Path("o.csv").write_text("old")
    assert ssm(f"{QUICK} --out o.csv").exit_code == 130
    assert Path("o.csv").read_text() == "old" and len(list(Path().iterdir())) == 4


def test_the_demo_compares_three_updates_and_its_files_can_be_tracked(ssm):
    result = ssm("demo --save demo --out track.csv --plot demo.png")
    plain, emorf2, mixture = (
        float(re.search(rf"^{name} +(\S+) m", result.stdout, re.MULTILINE)[1])
        for name in ("Plain filter", "EMORF-II", "Mixture")
    )
    assert plain > emorf2 > 2 * mixture
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")
    assert ssm("track demo/measurements.csv").stdout == Path("track.csv").read_text()


def test_the_summary_of_a_doubtful_track_ends_with_a_warning(ssm):
    assert "Warning" not in ssm(QUICK).stderr
    result = ssm("track log.csv --sigma 0.001 --accel 0")
    assert result.exit_code == 0 and result.stderr.splitlines()[-1].startswith("Warning: this")

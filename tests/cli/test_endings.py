"""How a real process ends when it is killed, or cannot write."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
ROOT = Path(__file__).parents[2]
WRITER = """
import os, sys
from ssm.core.support.files import replacing
with replacing(sys.argv[1]) as one, replacing(sys.argv[1] + "2") as two:
    one.write_text("half"), two.write_text("half")
    os.kill(os.getpid(), int(sys.argv[2]))
"""


def shell(line, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": ""} | variables
    line = line.replace("ssm", f"'{sys.executable}' -m ssm", 1)
    return subprocess.run(line, shell=True, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_the_old_file_and_no_other(tmp_path, name):
    (out := tmp_path / "out.csv").write_text("old")
    number = getattr(signal, name)
    program = f"import signal; signal.signal({number:d}, signal.SIG_DFL)\n{WRITER}"
    ended = subprocess.run([sys.executable, "-c", program, out, f"{number:d}"], cwd=ROOT)
    assert (ended.returncode, out.read_text(), list(tmp_path.iterdir())) == (-number, "old", [out])


@pytest.mark.parametrize(
    "line",
    [
        "ssm --help > /dev/full",
        "ssm track --help >&-",
        "ssm demo >&-",
        "head -40 log.csv | ssm track - --anchors anchors.csv --sigma .1 --accel .1 > /dev/full",
    ],
)
def test_a_failed_write_to_standard_output_is_the_only_thing_said(ssm, line):
    result = shell(line)
    progress = ("Compiling", "Inferring the noise")  # Shown only while kernels compile.
    said = [text for text in result.stderr.splitlines() if text and not text.startswith(progress)]
    assert result.returncode == 1 and len(said) == 1
    assert said[0].startswith("Error: standard output: cannot be written")


def test_a_write_cut_short_is_noticed_without_buffering(tmp_path):
    result = shell(f"ulimit -f 1; ssm track --help > '{tmp_path}/out'", PYTHONUNBUFFERED="1")
    assert result.returncode == 1 and "standard output" in result.stderr


def test_a_live_track_that_fills_the_disk_is_told_so(ssm):
    flags = "--live --sigma .1 --accel .1"
    ssm(f"track log.csv {flags}")  # So that no kernel is left to be saved.
    result = shell(f"ulimit -f 2; ssm track log.csv {flags} --out o.csv")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1].startswith("Error: o.csv: cannot be written")


def test_a_redirected_track_is_utf8_whatever_the_code_page(ssm):
    header, *rows = Path("log.csv").read_text().splitlines()
    lines = [f"{header},tag", *(f"{row},{tag}" for tag in ("Zoë", "仓") for row in rows)]
    Path("log.csv").write_text("\n".join(lines), encoding="utf-8")
    shell("ssm track log.csv --sigma .1 --accel .1 > o.csv 2> e.txt", PYTHONIOENCODING="cp1252")
    assert {line.rpartition(",")[2] for line in Path("o.csv").read_text("utf-8").split()} == {
        "tag",
        "Zoë",
        "仓",
    }

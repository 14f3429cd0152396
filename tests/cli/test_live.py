"""`ssm track --live`, on a real pipe."""

import functools
import io
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
LIVE = "track - --live --anchors anchors.csv --sigma 0.1 --accel 0.1"


def test_the_end_of_input_ends_it(ssm):
    log = Path("log.csv").read_text()
    result = ssm(LIVE, input=log)
    frame, truth = pd.read_csv(io.StringIO(result.stdout)), pd.read_csv("truth.csv")
    assert result.exit_code == 0 and "Form: " in result.stderr and "'A2' has gone" in result.stderr
    assert (frame[["x", "y"]] - truth[["x", "y"]]).abs().mean().max() < 0.1
    ssm(f"{LIVE} --out o.tum", input=log)
    np.testing.assert_allclose(np.loadtxt("o.tum")[:, :3], frame[["t", "x", "y"]], atol=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_rows_are_flushed_while_the_pipe_is_open_and_ctrl_c_ends_it(ssm):
    words = [sys.executable, "-m", "ssm", *LIVE.replace("anchors.csv", "{}").split()]
    words[words.index("{}")] = str(Path("anchors.csv").resolve())
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A shell's background job ignores Ctrl-C, and so would its children.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(words, cwd=ROOT, text=True, preexec_fn=listen, **pipes) as process:
        process.stdin.write(Path("log.csv").read_text())
        process.stdin.flush()
        assert [process.stdout.readline() for _ in range(91)][-1].startswith("8.9,")
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
        assert process.stderr.read().endswith("\nInterrupted.\n")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--smooth", 2, "needs the whole log"),
        ("--truth truth.csv", 2, "needs the whole log"),
        ("log.csv", 2, "one log"),
        ("--out o.gpx", 1, "plain CSV, JSON lines or TUM"),
        ("--out o.csv", 1, "standard input, line 1"),
    ],
)
def test_what_cannot_be_live(ssm, flags, status, message):
    result = ssm(f"{LIVE} {flags}", input="nothing\n")
    assert result.exit_code == status and message in result.stderr and not list(Path().glob("o.*"))

"""The command's start-up, and its cost on long logs: python -m tests.benchmarks.command [FOLDER].

FOLDER holds release 1.1.0, which by default is taken from git. For Unix. Writes up to 500 MB to a
temporary folder.
"""

import io
import os
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER

ROOT, RELEASE = Path(__file__).resolve().parents[2], "cb0ed60"
FLIGHT = FOLDER / "uwb_tdoa_blocked" / "measurements.csv"
ANCHORS = np.array([[x, y, z] for x in (0, 8) for y in (0, 7) for z in (0.2, 3)])


def start(folder, *arguments, tree=ROOT, cache="cache", pinned=False):
    """Run the command of the checkout `tree`. Its bytecode is kept, as an installed one's is."""
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(folder / cache),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-m", "ssm", *arguments]
    pin = to_one_core if pinned and hasattr(os, "sched_setaffinity") else None
    return subprocess.Popen(command, cwd=tree, env=environment, preexec_fn=pin, **quiet)


def to_one_core():
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def cost(folder, *arguments, **how):
    """Return seconds and peak megabytes."""
    began, process = time.perf_counter(), start(folder, *arguments, **how)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def write_flight(folder, rows):
    """A ring of TDOA pairs at 480 rows a second, with 5% outliers."""
    rng = np.random.default_rng(0)
    pd.DataFrame(ANCHORS, columns=list("xyz")).rename_axis("id").to_csv(folder / "anchors.csv")
    # In pieces, since a child's peak memory starts at its parent's.
    for first in range(0, rows, 60_000):
        row = np.arange(first, first + 60_000)
        t, anchor, reference = row / 480, row % 8, (row - 1) % 8
        path = np.column_stack([4 + 2 * np.cos(t / 2), 3 + 2 * np.sin(t / 2), 1.5 + 0 * t])
        far, near = (np.linalg.norm(path - ANCHORS[end], axis=1) for end in (anchor, reference))
        value = far - near + rng.normal(0, np.where(rng.random(len(t)) < 0.05, 2, 0.1))
        piece = pd.DataFrame({"t": t, "anchor": anchor, "reference": reference, "value": value})
        mode = {"mode": "a" if first else "w", "header": not first}
        piece.to_csv(folder / "log.csv", index=False, float_format="%.4f", **mode)


def seconds_to_stop(folder, after):
    process = start(folder, "track", folder / "log.csv")
    time.sleep(after)
    began = time.perf_counter()
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130, f"it ended with {process.returncode} after {after:.0f} s"
    return time.perf_counter() - began


def unpacked_release(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def best_of_both(folder, release, turns, *arguments, cold=False):
    """Return the release's least seconds and megabytes, and ours. They take turns on one core."""

    def one(turn, tree):
        cache = f"cold-{turn}-{tree == ROOT}" if cold else "cache"
        return cost(folder, *arguments, tree=tree, cache=cache, pinned=True)

    return np.min([[one(turn, tree) for tree in (release, ROOT)] for turn in range(turns)], axis=0)


def against_release(folder, release):
    """`folder` holds the longest log."""
    out, rows = ["--out", folder / "out.csv"], {}
    best_of_both(folder, release, 1, "demo")  # Python compiles its bytecode.
    rows["The very first `ssm demo`, seconds"] = best_of_both(
        folder, release, 3, "demo", cold=True
    )[:, 0]
    if FLIGHT.exists():
        rows["`ssm track` on `uwb_tdoa_blocked`, seconds"] = best_of_both(
            folder, release, 5, "track", FLIGHT, *out
        )[:, 0]
    else:
        print(ABSENT)
    rows["Peak MB at 6,000,000 rows"] = best_of_both(
        folder, release, 1, "track", folder / "log.csv", *out
    )[:, 1]
    table(
        ["One core", "1.1.0", "Now", "÷ 1.1.0"],
        [
            [name, f"{old:,.1f}", f"{new:,.1f}", f"{new / old:.2f}"]
            for name, (old, new) in rows.items()
        ],
    )


def main(folder, release):
    picture, rows = ["--plot", str(folder / "picture.png")], []
    for label, arguments in (
        ("`ssm demo`", ["demo"]),
        ("`ssm demo --plot`", ["demo", *picture]),
        ("`ssm --help`", ["--help"]),
        ("`ssm reproduce`", ["reproduce", "--out", folder / "paper"]),
    ):
        rows.append([label, f"{min(cost(folder, *arguments)[0] for _ in range(2)):.2f}"])
    table(["Command", "Seconds"], rows)
    rows = []
    for count in (60_000, 60_000, 600_000, 6_000_000):  # The first compiles.
        write_flight(folder, count)
        seconds, megabytes = cost(folder, "track", folder / "log.csv", "--out", folder / "out.csv")
        rows.append([f"{count:,}", f"{seconds:.1f}", f"{megabytes:,.0f}"])
    table(["`ssm track`, rows", "Seconds", "Peak MB"], rows[1:])
    slowest = max(seconds_to_stop(folder, share * seconds) for share in (0.1, 0.25, 0.4, 0.55, 0.7))
    print(f"Ctrl-C stopped the longest log within {slowest:.2f} s, at five points of its run\n")
    against_release(folder, release)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        main(folder, Path(sys.argv[1]).resolve() if sys.argv[1:] else unpacked_release(folder))

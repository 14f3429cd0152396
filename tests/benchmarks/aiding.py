"""The recordings that have an IMU or odometry, aided and unaided; and what an IMU costs."""

import time

import numpy as np
import pandas as pd

from ssm.logs import read_log, read_truth, track_log
from tests.benchmarks.report import table
from tests.recordings import FOLDER, RECORDINGS, judge


def aid_of(name):
    return next((k for k in ("imu", "odometry") if (FOLDER / name / f"{k}.csv").exists()), None)


def compare(name, gaps=False):
    """Return the unaided verdict, the aided one, that in 3-D, and the seconds a minute it adds.

    With `gaps`, the last 2 s of every 10 s of readings are removed, and a row is due every 0.1 s.
    """
    folder, kind, every = FOLDER / name, aid_of(name), 0.1 if gaps else None
    rows = pd.read_csv(folder / "measurements.csv")
    rows = rows[(rows.t - rows.t.min()) % 10 < (8 if gaps else 10)]
    log = read_log(rows, anchors if (anchors := folder / "anchors.csv").exists() else None)
    truth, began = read_truth(folder / "truth.csv", log), time.perf_counter()
    plain, between = track_log(log, every=every), time.perf_counter()
    aided = track_log(log, every=every, **{kind: folder / f"{kind}.csv"})
    cost = (time.perf_counter() - 2 * between + began) * 60 / np.ptp(log.times)
    verdicts = [judge(track, truth, RECORDINGS[name].metric) for track in (plain, aided)]
    return *verdicts, judge(aided, truth), cost


def main():
    head = ["Aid", "Unaided (m)", "Aided (m)", "Ratio", "NEES", "Both in 3-D", "s a minute"]
    for gaps in (False, True):
        rows, ratios = [], []
        for name in (n for n in RECORDINGS if aid_of(n) == "imu" or (aid_of(n) and not gaps)):
            plain, aided, whole, cost = compare(name, gaps)
            ratios.append(aided.error / plain.error)
            cells = [f"{plain.error:.3g}", f"{aided.error:.3g}", f"{ratios[-1]:.2f}"]
            cells += [
                f"{aided.nees:.2f}",
                f"{whole.error:.3g}, {whole.nees:.2f}" * (whole != aided),
            ]
            rows.append([f"`{name}`", aid_of(name), *cells, f"{cost:.1f}"])
        rows.append(["All", "", "", "", f"{np.exp(np.log(ratios).mean()):.2f}", "", "", ""])
        table(["With gaps" if gaps else "Whole", *head], rows)


if __name__ == "__main__":
    main()

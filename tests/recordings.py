"""The real recordings, which are not distributed with the project, and how each is scored."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from ssm.logs import read_log, read_truth, track_log

BESIDE = Path(__file__).resolve().parents[2] / "shared" / "recordings"
FOLDER = Path(os.environ.get("SSM_RECORDINGS") or BESIDE)
ABSENT = f"no recordings in {FOLDER}; set SSM_RECORDINGS to their folder"


class Recording(NamedTuple):
    source: str
    metric: str
    baseline: float
    """The filter's error in release 1.1.0, with no flags."""
    settings: dict = {}  # noqa: RUF012
    """What the comparison of updates fixes."""


FLIGHT = {"accel": 1.0, "sigma": 0.1, "epoch": 0.0166}
LEVEL = "horizontal_rmse"
RECORDINGS = {
    "uwb_tdoa_obstacles": Recording("UTIL", "rmse", 0.2028, FLIGHT),
    "uwb_tdoa_blocked": Recording("UTIL", "rmse", 0.1635, FLIGHT),
    "uwb_tdoa_clean": Recording("UTIL", "rmse", 0.1602, FLIGHT),
    "util_tdoa3": Recording("UTIL", "rmse", 0.3318),
    "util_twr_obstacles": Recording("UTIL", "rmse", 0.2046),
    "uwb_range_outdoor": Recording("ADIP", LEVEL, 0.6749, FLIGHT | {"epoch": 0.1}),
    "uwb_range_indoor": Recording("Chemnitz", "rmse", 0.1259, FLIGHT | {"accel": 0.1, "epoch": 0}),
    "isas_walk1": Recording("ISAS", "rmse", 0.1673),
    "starloc_3d": Recording("STAR-loc", LEVEL, 0.09337),
    "inha_seq6": Recording("Inha", LEVEL, 0.1124),
    "bielefeld_m2r": Recording("Bielefeld", "rmse", 0.3572),
    "plaza2": Recording("Plaza", "rmse", 0.7507),
    "wifi_office1": Recording("Intel", LEVEL, 3.366),
    "mrclam6_robot3": Recording("MRCLAM", "rmse", 0.8784),
    "woods_laser": Recording("Woods", "rmse", 0.05387),
    "gnss_berlin": Recording("Chemnitz", LEVEL, 24.86),
    "gnss_hk_drive": Recording("GraphGNSS", LEVEL, 16.49),
    "gnss_phone": Recording("Google", LEVEL, 3.366),
    "acoustic_toa": Recording("YAPS", LEVEL, 4.447),
}


def load(name, dropped=0.0, turn=0.0):
    """The first share of the rows may be `dropped`, and the axes turned about z, in radians."""
    files = {file.stem: file for file in (FOLDER / name).glob("*.csv")}
    if dropped or turn:
        tables = ("measurements", "anchors", "truth")
        files = {k: pd.read_csv(files[k]) for k in tables if k in files}
        files["measurements"] = (rows := files["measurements"])[int(dropped * len(rows)) :]
    for table in ("anchors", "truth") if turn and "anchors" in files else ():
        points = (files[table]["x"] + 1j * files[table]["y"]).to_numpy() * np.exp(1j * turn)
        files[table] = files[table].assign(x=points.real, y=points.imag)
    log = read_log(files["measurements"], files.get("anchors"))
    return log, read_truth(files["truth"], log)


class Verdict(NamedTuple):
    error: float
    nees: float
    """The median, per component."""
    inside: float
    """The share of epochs whose 95% region holds the truth."""


def judge(track, truth, metric="rmse"):
    """Score the components that `metric` names, over the epochs that the truth spans."""
    errors, axes = track.errors(truth)[:, : 3 if metric == "rmse" else 2], track._axes()
    dims, known = errors.shape[1], ~np.isnan(errors[:, 0])
    errors, covs = errors[known], (axes @ track.covs @ axes.T)[known, :dims, :dims]
    squares = (errors * np.linalg.solve(covs, errors[..., None])[..., 0]).sum(axis=1)
    inside = np.mean(squares < chi2.ppf(0.95, dims))
    return Verdict(track.score(truth)[metric], np.median(squares) / dims, inside)


def verdicts(name, modes=(False, True), **changes):
    """Return, for the filter and the smoother: error ÷ the baseline, NEES, and the share inside."""
    recording, (log, truth) = RECORDINGS[name], load(name, **changes)
    found = [judge(track_log(log, smooth=smooth), truth, recording.metric) for smooth in modes]
    return np.array(found) / [recording.baseline, 1, 1]


def totals(found):
    """Sum up the `verdicts` of all the recordings, as cells of filter / smoother."""
    ratios, nees, inside = np.moveaxis(found, 2, 0)
    honest = ((nees >= 0.3) & (nees <= 3)).sum(axis=0)
    return [
        "{:.3f} / {:.3f}".format(*np.exp(np.log(ratios).mean(axis=0))),
        "{:.2f} / {:.2f}".format(*ratios.max(axis=0)),
        "{} / {}".format(*honest),
        "{:.0%} / {:.0%}".format(*inside.mean(axis=0)),
    ]

"""Every update's error on the recordings: python -m tests.benchmarks.updates."""

import sys

from ssm import filters
from ssm.logs import track_log
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, load

PLAIN = "StandardUpdate Gate EMORF2 EMORF SOR ASOR IndependentVBKF GeneralVBKF StudentT Huber"
NAMES = {
    "obstacles": "uwb_tdoa_obstacles",
    "blocked": "uwb_tdoa_blocked",
    "clean": "uwb_tdoa_clean",
    "outdoor": "uwb_range_outdoor",
    "indoor": "uwb_range_indoor",
    "gnss": "gnss_berlin",
    "acoustic": "acoustic_toa",
}


def updates(sigma):
    return {
        "`MixtureUpdate(noise=DelayNoise())`": None,
        "`MixtureUpdate()`": filters.MixtureUpdate(),
        **{f"`{name}()`": getattr(filters, name)() for name in PLAIN.split()},
        "`EMORF2(forgetting=0.99, gate=0.9973)`": filters.EMORF2(forgetting=0.99, gate=0.9973),
        "`WoLF(10 * sigma)`": filters.WoLF(10 * sigma),
    }


def column(name):
    (_, metric, _, settings), (log, truth) = RECORDINGS[name], load(name)
    rules = updates(track_log(log, **settings).sigma).values()
    tracks = (track_log(log, update=rule, **settings) for rule in rules)
    return [f"{track.score(truth)[metric]:#.3g}" for track in tracks]


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    table(["Update", *NAMES], zip(updates(1), *map(column, NAMES.values()), strict=True))


if __name__ == "__main__":
    main()

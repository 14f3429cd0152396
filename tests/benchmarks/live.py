"""The live track's error against the whole log's: python -m tests.benchmarks.live [NAME...]."""

import sys

import attrs
import numpy as np

from ssm.logs import follow_log, track_live, track_log
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, load

LEVEL = {"uwb_range_outdoor", "starloc_3d", "gnss_berlin", "gnss_phone"}
"""Their readings hardly show the height, so they are scored horizontally."""


def row(name):
    log, truth = load(name)
    offline = track_log(log)
    pieces = list(track_live(follow_log(FOLDER / name / "measurements.csv", kind=log.kind)))
    dims = min(track.positions.shape[1] for track in (offline, *pieces))
    live = attrs.evolve(
        offline,
        times=np.concatenate([p.times + (p.log.clock.origin - log.clock.origin) for p in pieces]),
        positions=np.vstack([piece.positions[:, :dims] for piece in pieces]),
    )
    # The live track may start later, and the other is scored from then on too.
    since = offline.times >= live.times[0] - offline.epoch
    offline = attrs.evolve(offline, times=offline.times[since], positions=offline.positions[since])
    metric = "horizontal_rmse" if name in LEVEL or dims == 2 else "rmse"
    before, after = (track.score(truth)[metric] for track in (offline, live))
    start = live.times[0] - log.times[0]
    return [f"`{name}`", f"{before:#.3g}", f"{after:#.3g}", f"{after / before:.2f}", f"{start:.1f}"]


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    names = sys.argv[1:] or sorted(path.name for path in FOLDER.iterdir() if path.is_dir())
    table(["Recording", "Whole log (m)", "Live (m)", "Ratio", "First row (s)"], map(row, names))


if __name__ == "__main__":
    main()

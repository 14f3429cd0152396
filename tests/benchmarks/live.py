"""The live track's error against the whole log's: python -m tests.benchmarks.live [NAME...]."""

import sys
from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np

from ssm.logs import follow_log, track_live, track_log
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, load


def row(name):
    log, truth = load(name)
    offline = track_log(log)
    pieces = list(track_live(follow_log(FOLDER / name / "measurements.csv", kind=log.kind)))
    live = attrs.evolve(
        offline,
        times=np.concatenate([p.times + (p.log.clock.origin - log.clock.origin) for p in pieces]),
        positions=np.vstack([piece.positions for piece in pieces]),
    )
    before, after = (track.score(truth)[RECORDINGS[name].metric] for track in (offline, live))
    return [f"`{name}`", f"{before:#.3g}", f"{after:#.3g}", f"{after / before:.2f}"]


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    with ProcessPoolExecutor() as pool:
        rows = pool.map(row, sys.argv[1:] or RECORDINGS)
        table(["Recording", "Whole log (m)", "Live (m)", "Ratio"], rows)


if __name__ == "__main__":
    main()

"""False alarms and honesty on sound simulated logs: python -m tests.benchmarks.alarms [COUNT]."""

import sys

import numpy as np

from ssm.logs import LogError, track_log
from tests.benchmarks.report import table
from tests.logs.scenes import sound_scene
from tests.logs.simulated import read
from tests.recordings import judge

KINDS = ("ranges", "a TDOA ring", "TDOA against one anchor", "arrival times")


def trial(seed):
    """Return whether a log raised an alarm, and its median NEES. Half the logs are smoothed."""
    try:
        log, truth = read(*sound_scene(seed))
        track = track_log(log, smooth=seed // len(KINDS) % 2 == 1)
    except LogError as error:
        print(f"seed {seed}: refused: {error}", file=sys.stderr)
        return True, np.nan
    nees = judge(track, truth).nees
    if track.warnings or not 0.2 < nees < 3:
        print(f"seed {seed}: NEES {nees:.2f}", *track.warnings, file=sys.stderr)
    return bool(track.warnings), nees


def main(count):
    found = np.array([trial(seed) for seed in range(count)]).reshape(-1, 2, len(KINDS), 2)

    def row(label, part):
        quantiles = [np.nanquantile(part[:, mode, ..., 1], [0.5, 0.05, 0.95]) for mode in (0, 1)]
        spreads = ["{:.2f} ({:.2f} to {:.2f})".format(*each) for each in quantiles]
        return [label, f"{part[..., 0].sum():.0f} of {part[..., 0].size}", *spreads]

    rows = [row(kind, found[:, :, index]) for index, kind in enumerate(KINDS)]
    table(["Sound logs", "Warned or refused", "NEES", "Smoothed"], [*rows, row("all", found)])


if __name__ == "__main__":
    main(8 * (int(sys.argv[1]) // 8) if sys.argv[1:] else 400)

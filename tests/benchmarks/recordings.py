"""Each recording's error and honesty with no flags: python -m tests.benchmarks.recordings."""

import sys

import numpy as np

from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, totals, verdicts


def row(name, found):
    released, (ratios, nees, inside) = RECORDINGS[name].released, found.T
    return [
        f"`{name}`",
        f"{released:#.3g}",
        "{:#.3g} / {:#.3g}".format(*ratios * released),
        "{:.2f} / {:.2f}".format(*ratios),
        "{:.2f} / {:.2f}".format(*nees),
        "{:.0%} / {:.0%}".format(*inside),
    ]


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    found = np.array([verdicts(name) for name in RECORDINGS])
    ratio, _, honest, inside = totals(found)
    header = ["Filter / smoother", "1.0.0 (m)", "RMSE (m)", "÷ 1.0.0", "NEES", "Inside 95%"]
    last = ["All", "", "", ratio, f"{honest} in 0.3 to 3", inside]
    table(header, [*map(row, RECORDINGS, found), last])


if __name__ == "__main__":
    main()

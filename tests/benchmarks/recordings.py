"""Each recording's error and honesty with no flags: python -m tests.benchmarks.recordings.

The last column is the filter's largest error ÷ its smallest, when the first 1% or 3% of the rows
are dropped or the axes are turned.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, totals, verdicts

CHANGES = ({"dropped": 0.01}, {"dropped": 0.03}, {"turn": 0.6})


def measured(name):
    found = verdicts(name)
    errors = [found[0, 0], *(verdicts(name, [False], **each)[0, 0] for each in CHANGES)]
    return found, max(errors) / min(errors)


def row(name, found, spread):
    baseline, (ratios, nees, inside) = RECORDINGS[name].baseline, found.T
    return [
        f"`{name}`",
        "{:#.3g} / {:#.3g}".format(*ratios * baseline),
        "{:.2f} / {:.2f}".format(*ratios),
        "{:.2f} / {:.2f}".format(*nees),
        "{:.0%} / {:.0%}".format(*inside),
        f"{spread:.2f}",
    ]


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    with ProcessPoolExecutor() as pool:
        found, spreads = zip(*pool.map(measured, RECORDINGS), strict=True)
    ratio, _, honest, inside = totals(np.array(found))
    header = ["Filter / smoother", "RMSE (m)", "÷ 1.1.0", "NEES", "Inside 95%", "Spread"]
    last = ["All", "", ratio, f"{honest} in 0.3 to 3", inside, ""]
    table(header, [*map(row, RECORDINGS, found, spreads), last])


if __name__ == "__main__":
    main()

"""Choosing among designs with a source left out: python -m tests.benchmarks.designs.

Each source's recordings are scored under the design that does best on all the other sources.
"""

import itertools
import sys
from unittest import mock

import numpy as np

from ssm.logs._tracking import tuning
from ssm.study import _calibrate
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, totals, verdicts

OPTIONS = {
    "LOOKS": (2.0, 3.0),
    "OFFSETS": (0.7, 1.0),
    "lifetime": ((1.0, 5.0), (5.0, 5.0)),
}
HONEST, HONESTY_WEIGHT = 0.75, 0.25
"""The median NEES of an honest track, and what a factor in it costs beside one in the error."""


def under(design):
    looks, offsets, lifetime = design
    with (
        mock.patch.multiple(_calibrate, LOOKS=looks, OFFSETS=offsets),
        mock.patch.dict(tuning.BOUNDS, lifetime=lifetime),
    ):
        return np.array([verdicts(name) for name in RECORDINGS])


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    designs, found = list(itertools.product(*OPTIONS.values())), []
    for design in designs:
        found.append(under(design))
        print(design, *totals(found[-1]), sep="; ", file=sys.stderr)
    found = np.array(found)
    costs = np.log(found[..., 0]) + HONESTY_WEIGHT * np.abs(np.log(found[..., 1] / HONEST))
    sources = np.array([recording.source for recording in RECORDINGS.values()])

    def best_without(source):
        others = set(sources) - {source}
        return np.argmin(sum(costs[:, sources == other].mean(axis=(1, 2)) for other in others))

    chosen = [best_without(source) for source in sources]
    print("The best on all:", designs[best_without(None)], file=sys.stderr)
    left_out = found[chosen, np.arange(len(sources))]
    header = ["", "Error ÷ 1.0.0's", "Worst", "NEES in 0.3 to 3", "Inside the 95% region"]
    table(header, [["The defaults", *totals(found[0])], ["A source left out", *totals(left_out)]])


if __name__ == "__main__":
    main()

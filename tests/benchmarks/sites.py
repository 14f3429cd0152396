"""Trust on simulated sites: python -m tests.benchmarks.sites [COUNT [SEED [MODE...]]]."""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from tests.benchmarks.report import table
from tests.sites import judge, site

VERDICTS = ("silent", "worse", "alarm", "warned")


def trial(seed, mode, number):
    found = judge(place := site(number, seed), mode)
    if found.verdict in VERDICTS[:3]:
        print(mode, number, *place[:3], found.verdict, np.round(found[1:], 2), file=sys.stderr)
    return found


def row(count, seed, mode):
    with ProcessPoolExecutor() as pool:
        found = pd.DataFrame(pool.map(functools.partial(trial, seed, mode), range(count)))
    quiet = found[~found["verdict"].isin(["alarm", "warned"])]
    cells = [f"{quiet['inside'].mean():.0%}", f"{quiet['claim'].median():.1f}"]
    counts = [(found["verdict"] == verdict).sum() for verdict in VERDICTS]
    return [mode, *counts, *cells, f"{np.exp(np.log(found['of_plain']).mean()):.2f}"]


def main(count=126, seed=0, *modes):
    header = [f"Of {count}", *map(str.capitalize, VERDICTS), "Inside 95%", "Claim ÷ error"]
    rows = (row(int(count), int(seed), mode) for mode in modes or ("filter", "smooth", "live"))
    table([*header, "÷ least squares"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])

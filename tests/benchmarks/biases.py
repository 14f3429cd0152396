"""What a slow bias for each anchor gains: python -m tests.benchmarks.biases."""

import sys

import attrs

from ssm.logs._tracking.plan import plan_for
from ssm.logs._tracking.track import follow
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, SHORT_NAMES, load, median_nees

LIFETIMES = (1, 10, 100)


def column(name):
    """The bias is half of sigma, and the other settings are inferred."""
    metric, (log, truth) = RECORDINGS[name].metric, load(name)
    plan = plan_for(log)
    half = follow(plan).sigma / 2
    for bias, lifetime in [(0, 1), *((half, lifetime) for lifetime in LIFETIMES)]:
        track = follow(
            plan._replace(levels=attrs.evolve(plan.levels, bias=bias, bias_time=lifetime))
        )
        yield f"{track.score(truth)[metric]:#.3g} / {median_nees(track, truth, metric):.1f}"


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    labels = ["no bias", *(f"{lifetime} s" for lifetime in LIFETIMES)]
    table(["`--bias-time`", *SHORT_NAMES], zip(labels, *map(column, RECORDINGS), strict=True))


if __name__ == "__main__":
    main()

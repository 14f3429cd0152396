"""Every update's error on every recording: python -m tests.benchmarks.recordings."""

import sys

from ssm import filters
from ssm.logs._tracking.plan import plan_for
from ssm.logs._tracking.track import follow
from tests.benchmarks.report import table
from tests.recordings import ABSENT, FOLDER, RECORDINGS, SHORT_NAMES, load, median_nees

PLAIN = "StandardUpdate Gate EMORF2 EMORF SOR ASOR IndependentVBKF GeneralVBKF StudentT Huber"


def updates(sigma):
    return {
        "`ssm track`'s mixture": None,
        "`MixtureUpdate()`": filters.MixtureUpdate(),
        **{f"`{name}()`": getattr(filters, name)() for name in PLAIN.split()},
        "`EMORF2(forgetting=0.99, gate=0.9973)`": filters.EMORF2(forgetting=0.99, gate=0.9973),
        "`WoLF(10 * sigma)`": filters.WoLF(10 * sigma),
    }


def columns(name):
    """Return one recording's column of each table."""
    (metric, settings), (log, truth) = RECORDINGS[name], load(name)
    untuned = plan_for(log)
    inferred, plan = follow(untuned), plan_for(log, **settings) if settings else untuned

    def error(track):
        return f"{track.score(truth)[metric]:#.3g}"

    rules = updates(settings.get("sigma", inferred.sigma))
    fixed = {label: error(follow(plan, rule)) for label, rule in rules.items()}
    return fixed, {
        "Error (m)": error(inferred),
        "With `--smooth`": error(follow(untuned, smooth=True)),
        "Median NEES": f"{median_nees(inferred, truth, metric):.1f}",
        "Rows flagged": f"{(inferred.outliers > 0.5).mean():.0%}",
        "Sigma used (m)": f"{inferred.sigma:.2g}",
        "Accel used (m²/s³)": f"{inferred.accel:g}",
    }


def main():
    if not FOLDER.is_dir():
        sys.exit(ABSENT)
    for title, *parts in zip(("Update", "No flags"), *map(columns, RECORDINGS), strict=True):
        rows = [[label, *(part[label] for part in parts)] for label in parts[0]]
        table([title, *SHORT_NAMES], rows)


if __name__ == "__main__":
    main()

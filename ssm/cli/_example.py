"""A simulated log, as the files that a user would bring."""

import io
from pathlib import Path

import numpy as np

from ssm.core.errors import refusal, unwritable
from ssm.core.support.files import replacing
from ssm.logs import Log, Truth, read_log, read_truth
from ssm.sensors import Range

ANCHORS = {"A": (0, 0), "B": (10, -1), "C": (20, 0), "D": (20, 12), "E": (10, 13), "F": (0, 12)}
BLOCKED = {"D": (12, 30), "A": (41, 49)}
"""Between which times a path is blocked. A is the reference, so it spoils every channel."""
STORY = (
    "A simulated robot drives a figure of eight among six TDOA anchors for a minute. "
    + ", ".join(f"{name} is blocked from {a} to {b} s" for name, (a, b) in BLOCKED.items())
    + ", and 5% of all arrivals are reflections."
)


def demo_files(seed: int = 0) -> dict[str, str]:
    """Return the text of each file, by name."""
    rng, times = np.random.default_rng(seed), np.arange(600) / 10
    phase = 2 * np.pi * times / 60
    path = np.column_stack([10 + 7.5 * np.sin(phase), 6 + 4 * np.sin(2 * phase)])
    arrivals = Range(np.array(list(ANCHORS.values())), 0.01, position=(0, 1)).measure(path)
    late = rng.random(arrivals.shape) < 0.05
    for name, (first, last) in BLOCKED.items():
        late[(first <= times) & (times < last), list(ANCHORS).index(name)] = True
    arrivals += rng.normal(0, 0.1, late.shape) + late * (0.5 + rng.exponential(1.5, late.shape))
    reference, *others = ANCHORS
    rows = {
        "measurements.csv": ["t,anchor,reference,value"]
        + [
            f"{time:.1f},{name},{reference},{value - row[0]:.3f}"
            for time, row in zip(times, arrivals, strict=True)
            for name, value in zip(others, row[1:], strict=True)
        ],
        "anchors.csv": ["id,x,y"] + [f"{name},{x},{y}" for name, (x, y) in ANCHORS.items()],
        "truth.csv": ["t,x,y"]
        + [f"{time:.1f},{x:.3f},{y:.3f}" for time, (x, y) in zip(times, path, strict=True)],
    }
    return {name: "\n".join(lines) + "\n" for name, lines in rows.items()}


def read_demo(files: dict[str, str]) -> tuple[Log, Truth]:
    streams = {name: io.StringIO(text) for name, text in files.items()}
    for name, stream in streams.items():
        stream.name = name
    log = read_log(streams["measurements.csv"], streams["anchors.csv"], kind="tdoa")
    return log, read_truth(streams["truth.csv"], log)


def save_files(files: dict[str, str], folder: Path) -> None:
    """Write the files into `folder`. Their names are those of real logs, so none is replaced."""
    try:
        for name, text in files.items():
            if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
                raise refusal(str(folder / name), None, "this file exists", "Name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            with replacing(folder / name) as scratch:
                scratch.write_bytes(text.encode())
    except OSError as error:
        raise unwritable(str(folder), error) from None

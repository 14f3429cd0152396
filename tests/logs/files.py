"""Small files, and ways to read and compare them."""

import io

import numpy as np
import pandas as pd

from ssm.logs import read_log

ANCHORS = "id,x,y\nA1,0,0\nA2,10.5,0\nA10,0,10\nKüche,10,10\n"
LOG = "t,anchor,reference,value\n0.25,A2,A1,1.5\n0.25,A10,A1,-2.125\n1.5,Küche,A2,0.75\n"


def stream(data):
    return io.BytesIO(data.encode() if isinstance(data, str) else data)


def read(log=LOG, anchors=ANCHORS, **options):
    return read_log(stream(log), stream(anchors), **options)


def assert_same(log, other):
    assert (log.kind, log.names) == (other.kind, other.names)
    for field in ("times", "anchor", "reference", "values", "sigmas", "positions"):
        np.testing.assert_array_equal(getattr(log, field), getattr(other, field), field)


CORNERS = np.array([[0.0, 0], [10, 0], [10, 8], [0, 8]])
SURVEY = "id,x,y\n" + "".join(f"A{i},{x},{y}\n" for i, (x, y) in enumerate(CORNERS))


def circle(anchors=CORNERS, steps=400, stagger=0.0):
    """Ranges at 10 Hz from a tag that circles among the anchors of SURVEY."""
    times = np.arange(steps)[:, None] / 10 + stagger * np.arange(len(anchors))
    path = np.stack([5 + 3 * np.cos(times / 4), 4 + 2.5 * np.sin(times / 4)], axis=-1)
    values = np.linalg.norm(path - anchors, axis=2)
    values += np.random.default_rng(0).normal(0, 0.05, values.shape)
    names = np.tile([f"A{i}" for i in range(len(anchors))], steps)
    return pd.DataFrame({"t": times.ravel(), "anchor": names, "value": values.ravel()}).round(3)


def read_frame(frame, anchors=SURVEY, **options):
    return read(frame.to_csv(index=False), anchors, **options)


def rows_of(log):
    """A log's readings as a frame like that of `circle`."""
    names = np.array(log.names)
    return pd.DataFrame({"t": log.times, "anchor": names[log.anchor], "value": log.values})


def assert_reads(log, frame, atol=1e-6):
    """Compare with a frame of `circle`, whatever the anchors' names and the times' origin."""
    frame = frame.dropna().sort_values(["t", "anchor"])
    times = frame["t"].to_numpy()
    np.testing.assert_allclose(log.times - log.times[0], times - times[0], rtol=0, atol=atol)
    np.testing.assert_allclose(log.values, frame["value"], rtol=0, atol=atol)
    places = CORNERS[[int(name[1:]) for name in frame["anchor"]]]
    np.testing.assert_allclose(log.positions[log.anchor], places, rtol=0, atol=atol)


def warnings_of(log):
    return " ".join(note for note in log.notes if note.startswith("Warning"))

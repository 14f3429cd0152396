"""Tracking a log as it arrives."""

import io
import queue
import threading

import numpy as np
import pandas as pd
import pytest

from ssm.logs import LogError, follow_log, join_tracks, track_live, track_log, write_live
from ssm.logs._live import tag, watch
from tests.logs.files import CORNERS, SURVEY, circle, stream
from tests.logs.simulated import HALL, read, satellite_tables, tables

GIVEN = {"sigma": 0.05, "accel": 0.1, "calibrate": False}


class Pieces(io.BytesIO):
    size = 2**18

    def read1(self, size=-1):
        return super().read(self.size)


def followed(log, anchors=SURVEY, size=2**18, **options):
    source = Pieces(log.to_csv(index=False).encode())
    source.size = size
    return follow_log(source, stream(anchors) if isinstance(anchors, str) else anchors, **options)


@pytest.mark.parametrize("kind", ["range", "tdoa", "toa", "pseudorange"])
def test_it_is_about_as_good_as_the_whole_log_and_tells_of_the_bad_anchor(kind):
    frames = satellite_tables(40) if kind == "pseudorange" else tables(kind, steps=120)
    if kind == "pseudorange":
        frames[0].loc[(frames[0]["anchor"] == "A2") & frames[0]["t"].between(12, 22), "value"] += 40
    # One anchor, and its pairs, are first heard when the filters are already running.
    late = (frames[0].filter(regex="anchor|reference") == "A5").any(axis=1) & (frames[0]["t"] < 3.5)
    log, truth = read(frames[0][~late], *frames[1:], kind=kind)
    news, given = [], {"sigma": 1.0} if kind == "pseudorange" else {}
    logs = followed(frames[0][~late], frames[1], kind=kind)
    live, offline = (
        join_tracks(track_live(logs, report=news.append, **given)),
        track_log(log, **given),
    )
    np.testing.assert_array_equal(live.times, offline.times)
    assert live.score(truth)["rmse"] < 1.3 * offline.score(truth)["rmse"]
    bad, sound = (note for note in news if "t = " in note[:16])
    assert bad.startswith("Warning") and "'A2' has gone bad" in bad and "'A2' is sound" in sound


def test_a_take_off_is_followed_and_pieces_do_not_matter(monkeypatch):
    monkeypatch.setattr(tag, "PAUSE", 1e9)
    monkeypatch.setattr(tag, "GROWTH", 1e9)
    times = np.arange(100) / 10
    path = np.column_stack([4 + 2 * (1 - np.cos((times - 6).clip(0) * 2)), 3 + 0 * times])
    values = np.linalg.norm(path[:, None] - CORNERS, axis=2)
    values += np.random.default_rng(0).normal(0, 0.03, values.shape)
    rows = circle(steps=100).assign(value=values.ravel())
    one, other = (join_tracks(track_live(followed(rows, size=size))) for size in (2**18, 150))
    np.testing.assert_allclose(one.positions, other.positions, atol=1e-9)
    assert np.linalg.norm(one.positions - path, axis=1).max() < 0.25


def test_an_epoch_comes_out_before_the_next_goes_in():
    lines, rows = queue.Queue(), circle(steps=45)

    class Pipe(io.TextIOBase):
        def readline(self, size=-1):
            return lines.get(timeout=120)

    lines.put(rows[:160].to_csv(index=False))
    tracks = track_live(follow_log(Pipe(), stream(SURVEY)), **GIVEN)
    while next(tracks).times[-1] < 3.9:
        pass
    for epoch, heard in zip(range(40, 44), (4, 3, 4, 1), strict=True):
        lines.put(rows[4 * epoch :][:heard].to_csv(index=False, header=False))
        assert next(tracks).times.tolist() == [epoch / 10]
    tracks.close()
    lines.put("")
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ssm-fit")]


def test_tags_a_grid_and_the_file(tmp_path):
    rows = circle(steps=60)
    gap = rows[~rows["t"].between(4, 5)]
    both = pd.concat([gap.assign(tag="a"), rows.assign(tag="b"), rows[:1].assign(tag="c")])
    news, path = [], tmp_path / "live.csv"
    logs = followed(both.sort_values("t", kind="stable"), size=900)
    write_live(track_live(logs, every=0.25, report=news.append, **GIVEN), path)
    frame = pd.read_csv(path)
    assert list(frame)[:3] == ["t", "x", "y"] and list(frame)[-1] == "tag"
    for name in "ab":
        own = frame[frame["tag"] == name].set_index("t")
        np.testing.assert_allclose(own.index, np.arange(24) / 4)
        assert (np.abs(own["x"] - 5 - 3 * np.cos(own.index / 4)) < 4 * own["x_std"]).all()
        assert (own["x_std"][5.0] > 3 * own["x_std"][3.5]) == (name == "a")
    assert "tag 'c' has no track" in news[-1]


def test_only_recent_rows_are_kept_and_silence_is_reported(monkeypatch):
    sizes, news, refit = [], [], tag.refit
    monkeypatch.setattr(tag, "KEPT_ROWS", 200)
    monkeypatch.setattr(tag, "GROWTH", 2.5)
    monkeypatch.setattr(
        tag, "refit", lambda log, *a: sizes.append(len(log.times)) or refit(log, *a)
    )
    rows = circle(HALL, steps=220)
    rows = rows[(rows["anchor"] != "A1") | ~rows["t"].between(4, 12)]
    anchors = pd.DataFrame(HALL, columns=["x", "y"]).assign(id=[f"A{i}" for i in range(6)])
    assert (
        len(join_tracks(track_live(followed(rows, anchors), report=news.append, **GIVEN)).times)
        == 220
    )
    assert set(sizes) == {200}
    assert [note.split("'")[-1] for note in news] == [" has fallen silent.", " is heard again."]


def test_an_error_comes_after_the_track_so_far():
    def logs():
        yield from followed(circle(steps=10))
        raise LogError("The port went away.")

    tracks = track_live(logs(), **GIVEN)
    assert len(next(tracks).times) == 10
    with pytest.raises(LogError, match="went away"):
        next(tracks)


def test_too_few_anchors_are_told_at_once_and_refused_at_the_end():
    rows, news = circle(steps=200), []
    with pytest.raises(LogError):
        list(track_live(followed(rows[rows["anchor"] == "A0"]), report=news.append, **GIVEN))
    assert len(news) == 1 and "no track yet" in news[0]


def test_a_target_that_sets_off_between_slow_pings_is_followed():
    log, anchors, _ = tables("toa", 10 * HALL, sigma=1.0, rate=1 / 30, steps=12)
    path = np.column_stack([60 + 15 * (np.arange(12) - 4).clip(0), np.full(12, 50)])
    distances = np.linalg.norm(path[:, None] - 10 * HALL, axis=2).ravel()
    log["value"] = distances + np.random.default_rng(0).normal(0, 1, 72)
    track = join_tracks(track_live(followed(log, anchors, kind="toa")))
    assert np.abs(track.positions - path).max() < 4


def test_silence_is_reported_and_so_is_its_end(monkeypatch):
    monkeypatch.setattr(watch, "SILENCE", 0.2)
    said, (before, after) = queue.Queue(), followed(circle(steps=20), size=800)

    def logs():
        yield before
        while "nothing has been heard" not in said.get(timeout=60):
            pass
        yield after

    assert len(join_tracks(track_live(logs(), report=said.put, **GIVEN)).times) == 20
    assert "Readings are coming again." in said.queue

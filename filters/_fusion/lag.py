"""Smoothing the readings that a stream still holds, from the belief that it had before them."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.support.values import trusted
from ssm.core.track import Track

from .._engine.batch import from_measurement
from .._engine.engine import Engine
from .._engine.pairing import FilterSettings
from .._engine.run import Run
from .order import Entry
from .roster import Roster
from .timeline import Timeline


class LagSmoother:
    """It has engines of its own, so that nothing it does can reach the stream."""

    def __init__(self, tracker: FilterSettings, size: int) -> None:
        roster = Roster(tracker, Engine(tracker, tracker.sensor, size=size))
        self._tracker, self._timeline = tracker, Timeline(tracker, roster, 0.0)

    def smooth(self, entries: Sequence[Entry]) -> Track:
        timeline, roster = self._timeline, self._timeline.roster
        if not entries:
            return timeline.own.layout.track(np.empty((0, timeline.own.layout.length)))
        items = [entry.item or Measurement(entry.time, entry.reading) for entry in entries]
        posts = [roster.post(item.sensor) for item in items]
        counts = Counter(posts)
        roster.guests = {key: post for key, post in roster.guests.items() if post in counts}
        for post in (post for post, count in counts.items() if count > 1):
            roster.settle(post)
        batches = [
            (engine, from_measurement(self._tracker, post.sensor, engine.channels, item, control))
            for post, engine, item, control in zip(
                posts, map(roster.engine, posts), items, (e.control for e in entries), strict=True
            )
        ]
        belief = entries[0].before[0]
        start = None if math.isnan(belief.time) else belief.time

        with ExitStack() as earlier:

            def enter(index: int) -> None:
                entry, post = entries[index], posts[index]
                if entry.moment:
                    earlier.enter_context(timeline.models_as_at(entry))
                if edits := timeline.edits_for(post, roster.enter(post)):
                    edits.catch_up(entry.moment)

            def leave(index: int) -> None:
                roster.leave(posts[index])
                earlier.close()

            prior = trusted(Gaussian, mean=belief.mean, cov=belief.cov)
            run = Run(prior, start, batches, turns=(enter, leave), before=belief)
            for post, entry in zip(posts[::-1], entries[::-1], strict=True):
                roster.restore(post, *entry.before[1:])
            return run.smooth().track()

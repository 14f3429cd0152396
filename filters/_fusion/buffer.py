"""The out-of-sequence buffer: taking readings as they come, and going back for a late one."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ssm.core.jit.ownership import users_parts
from ssm.core.measurement import Measurement
from ssm.core.support.checks import Array

from .._run.batch import from_measurement
from .._run.engine import Belief, Engine
from .._run.results import RowLayout
from .._run.spec import FilterSettings
from .._step.table import LOG_LIKELIHOOD
from .order import REACH, TIES, Arrival, Controls, Given, entry_of, place_of
from .registry import SensorRegistry, SensorState
from .snapshots import Edits, Snapshot, turned_back

Row = tuple[RowLayout, Array]
_CHECKPOINT = 50
"""Of bare readings, only one in this many saves the state before it, which costs a whole step."""


class OutOfSequenceBuffer:
    """The belief, which `engine` holds, and the `history` of readings that may be taken again.

    Those are the readings in the window or of the present time, and those that await a control.
    """

    def __init__(
        self,
        tracker: FilterSettings,
        registry: SensorRegistry,
        window: float,
        controls: Controls | None = None,
    ) -> None:
        self._tracker, self.registry, self.window = tracker, registry, window
        self.engine = self.own = own = registry.engine(registry.own)
        self.history: deque[Arrival] = deque()
        self.steps, self.controls = 0, controls
        self._awaiting = 0  # So many at the front of the history are kept only for a control.
        self._bare = 0  # How many bare readings have come since any other.
        self._follows = tracker._pool.has_users_parts
        self._edits = self._edits_of(own) if self._follows else None

    def _edits_of(self, engine: Engine, anew: bool = False) -> Edits | None:
        edits: Edits = engine.edits or Edits(self._tracker, engine)
        engine.edits = edits
        if anew:
            edits.follow(engine.sensor)
        return edits if edits.parts else None

    @property
    def latest_control(self) -> Given | None:
        return self.controls.latest(self.history, len(self.history)) if self.controls else None

    def append(self, time: float, values: Array) -> Array | None:
        """Take a bare reading of the filter's sensor the short way, if it simply comes next."""
        own, edits, before = self.own, self._edits, None
        now = self.engine.estimate.time
        if not (time > now or (time == now and self._bare)) or self.engine is not own:
            return None
        latest = self.latest_control if self.controls else None
        if self.controls and self.controls.goes_on(latest):
            return None
        if edits:
            edits.catch_up()
        if self.controls and self._bare % _CHECKPOINT == 0:
            before = own.belief, own.memory, None
        row = own.advance(time, values, self.steps)
        self.steps += 1
        self._bare += 1
        if self.controls:
            last = self.history[-1] if time == now and self.history else None
            control, until = (last.control, last.until) if last else (None, math.inf)
            snapshot = edits.snapshot() if edits else None
            self.history.append(
                Arrival(
                    time, values.copy(), None, False, control, until, before, snapshot, 0.0, latest
                )
            )
            if before:
                self._forget()
        return row

    def take(self, entry: Arrival) -> Row:
        """Put a reading in its place. The row is its own, or the latest if it was late.

        Either way the row has the final state. If it raises, nothing has changed.
        """
        history, late = self.history, entry.time < self.engine.estimate.time
        place = first = place_of(history, entry, self.own.sensor)
        if self.controls:
            first, entries = self.controls.place(history, place, entry)
            self.controls.check_stand_in(entries[-1])
        else:
            entries = [entry, *(history[index] for index in range(place, len(history)))]
        undone = self._rewind(first) if first < len(history) else []
        kept = len(history)
        try:
            rows = [self._record(each) for each in (*undone[: first - kept], *entries)]
        except BaseException:
            self._rewind(kept)
            for each in undone:
                self._record(each)
            self.registry.drop_unheard()
            raise
        layout, row = rows[-1 if late else place - kept]
        if not late and place < len(history) - 1:
            # By the chain rule, so that the rows of one time add up the same in any order.
            before = sum(old.log_likelihood for old in undone[place - kept :])
            after = sum(history[index].log_likelihood for index in range(place, len(history)))
            row[LOG_LIKELIHOOD] = after - before if before > -math.inf else row[LOG_LIKELIHOOD]
            row[layout.mean], row[layout.cov] = rows[-1][1][layout.mean], rows[-1][1][layout.cov]
            if layout.modes:
                row[layout.modes] = rows[-1][1][rows[-1][0].modes]
        self._forget()
        return layout, row

    @contextmanager
    def trying(self, items: Iterable[Measurement]) -> Iterator[Engine]:
        """Take readings as if they simply came next, show the last one's engine, and undo them."""
        history, count, registry = self.history, len(self.history), self.registry
        kept = self.engine, self._bare, dict(registry.guests), dict(registry.lockout_counts)
        try:
            for item in items:
                entry = entry_of(item)
                if self.controls and item.control is None:
                    entry = self.controls.place(history, len(history), entry)[1][-1]
                    self.controls.check_stand_in(entry)
                self._record(entry)
                if len(history) > count + 2:  # The first undoes those after it too.
                    del history[-2]
                    self.steps -= 1
            yield self.engine
        finally:
            self._rewind(count)
            kept[0].belief = self.engine.belief
            self.engine, self._bare, registry.guests, registry.lockout_counts = kept

    def reset(self, belief: Belief) -> None:
        """Go on from another belief. No reading before it is taken again."""
        if carried := self.engine.belief.carried:  # Of that, only the chain's period stays.
            belief = belief._replace(carried=carried[:1])
        self.engine.belief, self._awaiting, self._bare = belief, 0, 0
        if self.controls:  # A control that is held outlasts the belief.
            self.controls.earlier = self.latest_control
        self.history.clear()
        self.registry.forget_surprises()

    def models_as_at(self, entry: Arrival) -> AbstractContextManager[None]:
        """Turn the user's models back to when a reading was first taken."""
        own = entry.item is None or entry.item.sensor is None
        sensor = self.own.sensor if own else entry.item.sensor  # type: ignore[union-attr]
        parts = [*users_parts(self._tracker.dynamics), *users_parts(sensor)]
        return turned_back(parts, entry.snapshot.settings)

    def _record(self, entry: Arrival) -> Row:
        """Take a reading next, and add it to the history."""
        item = entry.item or Measurement(entry.time, entry.reading)
        if not entry.snapshot:
            return self._apply(entry, item)
        with self.models_as_at(entry):
            return self._apply(entry, item)

    def _apply(self, entry: Arrival, item: Measurement) -> Row:
        registry, belief, self._bare = self.registry, self.engine.belief, 0
        known = registry.state_of(item.sensor)
        if known.heard:
            registry.settle(known)
        before, engine = (belief, *registry.saved(known)), registry.enter(known)
        batch, plain = None, item.noise is item.anchors is item.context is entry.control is None
        if not plain or len(item.reading) != engine.channels:
            batch = from_measurement(
                self._tracker, known.sensor, engine.channels, item, entry.control
            )
        if edits := self.edits_for(known, engine):
            edits.catch_up(entry.snapshot)
        if engine is not self.engine or math.isnan(belief.time):
            engine.belief = belief._replace(time=item.time) if math.isnan(belief.time) else belief
        try:
            row = engine.advance(item.time, item.reading, self.steps, batch)
        except BaseException:
            engine.belief = belief
            raise
        registry.leave(known)
        self.steps += 1
        self.engine, snapshot = engine, edits.snapshot() if edits else None
        self.history.append(
            Arrival(*entry[:6], before, snapshot, row.item(LOG_LIKELIHOOD), entry.latest)
        )
        return engine.layout, row

    def edits_for(self, known: SensorState, engine: Engine) -> Edits | None:
        if known is self.registry.own:
            return self._edits
        if known.frozen and not self._follows:
            return None
        return self._edits_of(engine, anew=not known.engine)

    def _rewind(self, index: int) -> list[Arrival]:
        """Undo the entries from `index`, or from the checkpoint before it, and return them."""
        undone: list[Arrival] = []
        while len(self.history) > index or (undone and undone[-1].before is None):
            undone.append(entry := self.history.pop())
            self.steps -= 1
            if entry.before:
                self.engine.belief, *learned = entry.before
                sensor = entry.item.sensor if entry.item else None
                self.registry.restore(self.registry.state_of(sensor), *learned)
        return undone[::-1]

    def _forget(self) -> None:
        history, oldest, gone = self.history, self.engine.estimate.time - self.window, 0
        while self._awaiting < len(history):
            entry = history[self._awaiting]
            if entry.time >= oldest and (self.window or len(history) - self._awaiting <= TIES):
                break
            self._awaiting += 1
            if not self.controls or self.controls.meaning == "held" or entry.until == entry.time:
                gone = self._awaiting
        gone = max(gone, self._awaiting - REACH)
        while 0 < gone < len(history) and history[gone].before is None:
            gone -= 1
        if gone and self.controls:
            self.controls.earlier = history[gone - 1].latest
        for _ in range(gone):
            history.popleft()
        self._awaiting -= gone

    def saved(self) -> dict[str, Any]:
        """The state, as plain data."""
        registry = self.registry
        sensor_states = [
            known for known in (registry.own, *registry.guests.values()) if known.heard
        ]
        return {
            "steps": self.steps,
            "belief": self.engine.belief.stored(),
            "sensors": [(known.sensor, registry.saved(known)[0]) for known in sensor_states],
            "trails": dict(registry.lockout_counts),
            "entries": list(map(_stored, self.history)),
            "control": self.controls and self.controls.earlier and tuple(self.controls.earlier),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.engine.belief, self.steps = Belief(*state["belief"]), state["steps"]
        for sensor, memory in state["sensors"]:
            self.registry.restore(self.registry.state_of(sensor), memory, None)
        self.registry.lockout_counts.update(state.get("trails", {}))
        if self.controls and state.get("control"):
            self.controls.earlier = Given(*state["control"])
        self.history.extend(_restored(Arrival(*fields)) for fields in state.get("entries", ()))
        for item, belief, memory in state.get("history", ()):  # As 1.0.0 saved it.
            entry = entry_of(item, ranked=False)._replace(before=(belief, memory, None))
            self.history.append(_restored(entry))


def _stored(entry: Arrival) -> tuple[Any, ...]:
    """Plain tuples, so that no pickle names a private class. Fields may only be added, last."""
    before = entry.before and (entry.before[0].stored(), *entry.before[1:])
    snapshot, latest = (
        entry.snapshot and entry.snapshot.stored(),
        entry.latest and tuple(entry.latest),
    )
    return tuple(entry._replace(before=before, snapshot=snapshot, latest=latest))


def _restored(entry: Arrival) -> Arrival:
    before = entry.before and (Belief(*entry.before[0]), *entry.before[1:])
    snapshot, latest = (
        entry.snapshot and Snapshot(*entry.snapshot),
        entry.latest and Given(*entry.latest),
    )
    return entry._replace(before=before, snapshot=snapshot, latest=latest)

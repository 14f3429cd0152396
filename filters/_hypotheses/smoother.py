"""The Python side of smoothing a sum: one tape for all the engines of a run."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ssm.core.native import Hook, Matrix, python_hook
from ssm.core.support.checks import Array

from .._loop.relinearize import new_refit
from .._slow.binding import SlowHistory
from .backward import new_retreat, smooth_sums
from .binding import Hypotheses, addresses, load_sum, no_recording
from .forward import Recording
from .shadow import Shadow, Weighted, condition_by_weight, shadow_rows
from .tape import (
    ByMode,
    Reserve,
    Tape,
    call_by_mode,
    grow,
    new_linker,
    record_link,
    record_merges,
    reserve,
)

if TYPE_CHECKING:
    from .._engine.engine import Engine


class SumSmoother:
    """`sweep` runs a pass over a run's rows, whose batches have the `engines`, in order."""

    def __init__(
        self,
        sweep: Callable[[Callable[["Engine"], Hook], bool], None],
        engines: Sequence["Engine"],
        steps: int,
    ) -> None:
        self._sweep, self._steps = sweep, steps
        self._every = {engine: engine.hypotheses for engine in engines if engine.hypotheses}
        self._last, self._tape = self._every[engines[-1]], Tape(numbers=Matrix(1, 0))
        self._recordings = {each: self._recording(each) for each in self._every.values()}

    def _recording(self, hypotheses: Hypotheses) -> Recording:
        assembly, bank, tape = hypotheses.assembly, hypotheses.bank, self._tape
        size = assembly.layout.size
        room = (hypotheses.members + 4 * hypotheses.most) * (size * (size + 1) + 5)
        links = [Hook.to(record_link, new_linker(tape, motion)) for motion in assembly.motions]
        growing = python_hook(functools.partial(grow, tape, room))
        return Recording(
            reserve=Hook.to(reserve, Reserve(tape=tape, room=room, grow=growing)),
            link=Hook.to(call_by_mode, ByMode(hooks=addresses(links), choice=bank.choice)),
            merges=Hook.to(record_merges, tape),
            replay=Hook.nothing(),
        )

    def smooth_once(self, replays: bool) -> None:
        """Leave the likeliest image in the rows. Slow errors wait for `finish`."""
        drifts = {each: each.bank.tally_drift for each in self._recordings}
        self._tape.top = 0
        try:
            for each, recording in self._recordings.items():
                recording.replay = each.assembly.hindsight.replay if replays else Hook.nothing()
                each.bank.recording, each.bank.tally_drift = recording, Hook.nothing()
            self._sweep(lambda engine: engine.forward, False)
        finally:
            for each, drift in drifts.items():
                each.bank.recording, each.bank.tally_drift = no_recording(), drift
        self._top, self._carried = self._tape.top, self._last.carried
        self._go_back(self._last.limit > 1, None)

    def finish(self, slow: SlowHistory | None, lags: Array | None) -> None:
        """Record what slow errors do, and leave the moments of the whole sum in the rows."""
        if slow:
            shadows = {engine: _shadow(each, slow) for engine, each in self._every.items()}
            self._sweep(shadows.__getitem__, False)
        if self._last.limit > 1 or lags is not None:
            self._go_back(False, lags)

    def _go_back(self, focused: bool, lags: Array | None) -> None:
        last, self._tape.top = self._last, self._top
        members = max(each.members for each in self._recordings)
        retreat = new_retreat(self._tape, last.space, last.most, members, last.bank.shown_modes)
        retreat.focused, retreat.next = focused, self._steps
        if lags is not None:
            retreat.lags.share(lags.reshape(self._steps, -1))
        load_sum(retreat.smoothed, *self._carried[1:])
        hook = Hook.to(smooth_sums, retreat)
        self._sweep(lambda engine: hook, True)


def _shadow(hypotheses: Hypotheses, history: SlowHistory) -> Hook:
    assembly = hypotheses.assembly
    context, hooks = assembly.context, assembly.update.hindsight
    weighted = Weighted(condition=context.condition)
    replay = hooks()[1] if hooks else Hook.to(condition_by_weight, weighted)
    inflation = assembly.pipeline.recovery.inflation
    shadow = Shadow(
        pipeline=assembly.pipeline,
        shown_modes=hypotheses.bank.shown_modes,
        predicts=addresses(assembly.predicts),
        carries=addresses([history.recorder(carry, inflation) for carry in assembly.carries]),
        refit=new_refit(assembly.recentred(replay), 0, assembly.forecast.prediction.cov, context),
    )
    return Hook.to(shadow_rows, shadow)

"""The Python side of smoothing a mixture: one history for all the engines of a run."""

import functools
from collections.abc import Callable, Mapping, Sequence

from ssm.core.native import Hook, python_hook
from ssm.core.support.checks import Array

from .._hypotheses.step import Recording, filter_mixture
from .._smooth.consider import (
    ConsiderHistory,
    SmoothedPath,
    Weighted,
    condition_by_weight,
    consider_pass,
)
from .._smooth.history import Reserve, grow, new_history, reserve
from .._smooth.mixture_forward import (
    ByMode,
    call_by_mode,
    new_gain_recorder,
    record_gain,
    record_merges,
)
from .._smooth.mixture_rts import new_mixture_rts_pass, smooth_mixture
from .._step.relinearize import new_refit
from .engine import Engine
from .mixture_filter import MixtureFilter, addresses, load_mixture


class MixtureSmoother:
    """`sweep` runs a pass over a run's rows, whose batches have the `engines`, in order."""

    def __init__(
        self,
        sweep: Callable[[Callable[[Engine], Hook], bool], None],
        engines: Sequence[Engine],
        steps: int,
    ) -> None:
        self._sweep, self._steps = sweep, steps
        self._every = {engine: engine.hypotheses for engine in engines if engine.hypotheses}
        self._last, self._history = self._every[engines[-1]], new_history(0)
        self._recordings = {each: self._recording(each) for each in self._every.values()}

    def _recording(self, hypotheses: MixtureFilter) -> Recording:
        assembly, mixture, history = hypotheses.assembly, hypotheses.mixture, self._history
        size = assembly.layout.size
        room = (hypotheses.members + 4 * hypotheses.most) * (size * (size + 1) + 5)
        gains = [
            Hook.to(record_gain, new_gain_recorder(history, motion)) for motion in assembly.motions
        ]
        growing = python_hook(functools.partial(grow, history, room))
        return Recording(
            reserve=Hook.to(reserve, Reserve(history=history, room=room, grow=growing)),
            gain=Hook.to(call_by_mode, ByMode(hooks=addresses(gains), choice=mixture.choice)),
            merges=Hook.to(record_merges, history),
            replay=Hook.nothing(),
        )

    def smooth_once(self, replays: Mapping[Engine, Hook]) -> None:
        """Leave the likeliest image in the rows. Slow errors wait for `finish`."""
        self._history.top, passes = 0, {}
        for engine, each in self._every.items():
            recording = self._recordings[each].replaced(replay=replays.get(engine, Hook.nothing()))
            mixture = each.mixture.replaced(recording=recording, average_consider=Hook.nothing())
            passes[engine] = Hook.to(filter_mixture, mixture)
        self._sweep(passes.__getitem__, False)
        self._top, self._carried = self._history.top, self._last.carried
        self._go_back(self._last.limit > 1, None)

    def finish(self, slow: ConsiderHistory | None, lags: Array | None) -> None:
        """Record what slow errors do, and leave the moments of the whole sum in the rows."""
        if slow:
            passes = {engine: _consider_pass(each, slow) for engine, each in self._every.items()}
            self._sweep(passes.__getitem__, False)
        if self._last.limit > 1 or lags is not None:
            self._go_back(False, lags)

    def _go_back(self, focused: bool, lags: Array | None) -> None:
        last, self._history.top = self._last, self._top
        members = max(each.members for each in self._recordings)
        rts = new_mixture_rts_pass(
            self._history, last.space, last.most, members, last.mixture.shown_modes
        )
        rts.focused, rts.next = focused, self._steps
        if lags is not None:
            rts.lags.share(lags.reshape(self._steps, -1))
        load_mixture(rts.smoothed, *self._carried[1:])
        hook = Hook.to(smooth_mixture, rts)
        self._sweep(lambda engine: hook, True)


def _consider_pass(hypotheses: MixtureFilter, history: ConsiderHistory) -> Hook:
    assembly = hypotheses.assembly
    context, hooks = assembly.context, assembly.hindsight()
    if not hooks and assembly.python:
        assembly.python.check_told_by_weights()
    weighted = Weighted(condition=context.condition)
    replay = hooks[1] if hooks else Hook.to(condition_by_weight, weighted)
    inflation = assembly.pipeline.recovery.inflation
    path = SmoothedPath(
        pipeline=assembly.pipeline,
        shown_modes=hypotheses.mixture.shown_modes,
        predicts=addresses(assembly.predicts),
        carries=addresses([history.recorder(carry, inflation) for carry in assembly.carries]),
        refit=new_refit(assembly.recentred(replay), 0, assembly.forecast.prediction.cov, context),
    )
    return consider_pass(path)

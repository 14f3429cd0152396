"""The filter's loop for a sum of Gaussians. Each goes through the pipeline's own stages."""

import math

from ssm.core.algebra.linalg import add, copy
from ssm.core.modes import Chain
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel

from .._loop import table as column
from .._loop.forward import Pipeline, read_inputs, review, tidy, update, write_diagnostics
from .._loop.predict import Forecast
from .._loop.table import (
    Table,
    write_state,
)
from .._slow.forward import Drift
from .evidence import Evidence
from .extras import Choice
from .merging import Merging
from .splitting import Pieces
from .sums import Sum, absorb, extend, find_moments, put, take, write_modes
from .tally import Tally, clear, conclude, count_in, note_decisions, note_prediction

LEAST_LOG_WEIGHT = -300.0
"""No reading rules a mode out for good."""
SET_ASIDE = 40.0
"""What a hypothesis's log weight loses for a channel that is absurd to it."""


class Recording(Struct):
    """The smoother's hooks, which do nothing in a filter."""

    reserve: Hook
    link: Hook
    merges: Hook
    replay: Hook
    """If set, it stands in for the update, under the decisions that the rows hold."""


class Bank(Struct):
    """The stages of a step. Their Gaussians go from `correcting.merged`, through `mixing` and
    `pieces`, to `correcting.members` and back. None carried means only the pipeline's belief.
    """

    pipeline: Pipeline
    chain: Chain
    switch: Hook
    shown_modes: int
    merge: Hook
    mixing: Merging
    predicts: Indices
    """The address of each mode's hook."""
    forecast: Forecast
    choice: Choice
    common_offset: bool
    split: Hook
    pieces: Pieces
    charge: Hook
    evidence: Evidence
    offer: Hook
    correcting: Merging
    log_weights: Matrix
    """For each corrected Gaussian, that of its piece."""
    resumes: bool
    """Whether a search may go on in the next step. It need not if that can split."""
    lost_since: int = 0
    tally: Tally
    tally_drift: Hook
    drift: Drift
    tally_details: Hook
    tally_python: Hook
    whole: Sum
    recording: Recording


@kernel
def _start(pipeline: Pipeline, modes: int, carried: Sum) -> None:
    belief = pipeline.forecast.belief
    for mode in range(modes):
        put(carried, extend(carried, 1.0 / modes, mode, 0), belief.mean, belief.cov)


@kernel
def _branch(carried: Sum, transition: Matrix, out: Sum) -> None:
    """A Gaussian of mode i goes on in mode j with the weight w Πᵢⱼ."""
    out.count = 0
    for mode in range(transition.rows):
        for h in range(carried.count):
            weight = carried.weights[h] * transition[carried.modes[h], mode]
            if weight > 0.0:
                absorb(out, extend(out, 0.0, mode, h), weight, carried, h)


@kernel
def _update(bank: Bank, table: Table) -> float:
    """Correct the prediction that has been observed. Returns the log of its weight's factor."""
    step, screening, charge = bank.pipeline.step, bank.pipeline.observer.screening, 0.0
    update(bank.pipeline, bank.recording.replay, table)
    if step.observation.channels.cols and not bank.recording.replay.code:
        call(bank.charge, step)
        charge = bank.evidence.charge
    for slot in range(screening.usable.cols):
        if not (screening.usable[slot] or math.isnan(screening.innovations[slot])):
            charge -= SET_ASIDE
    return max(step.posterior.log_likelihood + charge, -1e300)


@kernel
def _note(bank: Bank, table: Table, before: float, after: float) -> None:
    """Count a corrected piece in, by its log weights before and after the reading."""
    tally, step, screening = bank.tally, bank.pipeline.step, bank.pipeline.observer.screening
    count_in(tally.before, before)
    count_in(tally.after, after)
    count_in(tally.likelihood, before + max(step.posterior.log_likelihood, -1e300))
    note_prediction(tally, screening)
    note_decisions(tally, screening, step)
    call(bank.tally_drift, step)
    call(bank.tally_details, table)
    call(bank.tally_python, step)


@kernel
def _correct(bank: Bank, table: Table, origin: int, weight: float) -> None:
    """Add the posteriors of the piece that has been observed."""
    step, watch, out = bank.pipeline.step, bank.pipeline.watch, bank.correcting.members
    first, before, lost_since = out.count, math.log(max(weight, 1e-300)), watch.lost_since
    after = before + _update(bank, table)
    searched, watch.lost_since = watch.lost_since, lost_since
    bank.lost_since = max(bank.lost_since, searched if bank.resumes else 0)
    if not bank.recording.replay.code:
        _note(bank, table, before, after)
        if step.observation.channels.cols and not searched:
            call(bank.offer, out)
    if out.count == first:
        put(out, extend(out, 1.0, 0, 0), step.posterior.mean, step.posterior.cov)
    for h in range(first, out.count):
        out.modes[h], out.origins[h], bank.log_weights[h] = bank.choice.mode, origin, after


@kernel
def _advance(bank: Bank, table: Table, parents: Sum, h: int) -> None:
    """Predict one Gaussian, and correct it in as many pieces as it needs."""
    pipeline, forecast, pieces = bank.pipeline, bank.forecast, bank.pieces.gaussians
    prediction, observation = forecast.prediction, pipeline.step.observation
    bank.choice.mode, pieces.count = parents.modes[h], 0
    take(parents, h, forecast.belief.mean, forecast.belief.cov)
    call(bank.predicts[bank.choice.mode], forecast)
    call(bank.recording.link, forecast)
    call(pipeline.observe, observation)
    pipeline.observer.common_offset = False  # All hypotheses share the first one's reference.
    put(pieces, extend(pieces, 1.0, 0, 0), prediction.mean, prediction.cov)
    of_mode = 0.0
    for other in range(parents.count):
        of_mode += parents.weights[other] if parents.modes[other] == parents.modes[h] else 0.0
    bank.pieces.share = parents.weights[h] / of_mode
    if observation.channels.cols:
        call(bank.split, bank.pieces)
    for p in range(pieces.count):
        if pieces.count > 1:
            take(pieces, p, prediction.mean, prediction.cov)
            call(pipeline.observe, observation)
        _correct(bank, table, h, parents.weights[h] * pieces.weights[p])


@kernel
def _weigh(corrected: Sum, log_weights: Matrix) -> None:
    """Multiply each weight by its piece's, and have them sum to 1."""
    top, total, factor = -math.inf, 0.0, 0.0
    for h in range(corrected.count):
        top = max(top, log_weights[h])
    for h in range(corrected.count):
        if h == 0 or log_weights[h] != log_weights[h - 1]:
            factor = math.exp(max(log_weights[h] - top, LEAST_LOG_WEIGHT))
        corrected.weights[h] *= factor
        total += corrected.weights[h]
    for h in range(corrected.count):
        corrected.weights[h] /= total


@kernel
def _step(bank: Bank, table: Table) -> None:
    """Branch, merge, predict, split, correct and merge. Only the last touches what is carried."""
    pipeline, carried, parents = bank.pipeline, bank.correcting.merged, bank.mixing.merged
    prediction = pipeline.forecast.prediction
    if carried.count == 0:
        _start(pipeline, bank.chain.transition.rows, carried)
    bank.forecast.belief.time = pipeline.forecast.belief.time
    read_inputs(pipeline, table)
    call(bank.recording.reserve, table)
    bank.chain.dt = prediction.time - bank.forecast.belief.time
    if bank.switch.code:
        call(bank.switch, bank.chain)
        _branch(carried, bank.chain.transition, bank.mixing.members)
        call(bank.merge, bank.mixing)
        call(bank.recording.merges, bank.mixing)
    else:
        _branch(carried, bank.chain.transition, parents)
    clear(bank.tally)
    bank.correcting.members.count = bank.lost_since = 0
    pipeline.observer.common_offset = bank.common_offset
    for h in range(parents.count):
        _advance(bank, table, parents, h)
    pipeline.observer.common_offset, pipeline.watch.lost_since = bank.common_offset, bank.lost_since
    _weigh(bank.correcting.members, bank.log_weights)
    call(bank.merge, bank.correcting)
    call(bank.recording.merges, bank.correcting)
    bank.chain.period = bank.chain.period or bank.chain.dt


@kernel
def _adopt(bank: Bank, table: Table) -> None:
    """Widen each Gaussian if the filter is recovering. Their moments become the belief."""
    pipeline, carried, row = bank.pipeline, bank.correcting.merged, table.first
    posterior, belief, drift = pipeline.step.posterior, pipeline.forecast.belief, pipeline.drift
    for h in range(carried.count if pipeline.recovery.inflation.factor > 1.0 else 0):
        take(carried, h, posterior.mean, posterior.cov)
        call(pipeline.recovery.inflate, posterior)
        put(carried, h, posterior.mean, posterior.cov)
    find_moments(carried, bank.whole, belief.mean, belief.cov)
    copy(belief.cov, posterior.cov)
    tidy(belief.mean, belief.cov, posterior.cov)
    copy(belief.cov, posterior.cov)
    belief.time = table.times[row]
    if bank.tally_drift.code:
        copy(bank.drift.cov, drift.cov)
        copy(bank.drift.cross, drift.cross)
        add(posterior.cov, 1.0, drift.cov, posterior.cov)
    write_state(belief.mean, posterior.cov, table.results, row)
    write_modes(carried, bank.shown_modes, table.results, row)


@Entry
def filter_sums(bank: Bank, table: Table) -> None:
    """As `run_pass`. A step that fails leaves the belief as it was."""
    pipeline, step, screening = bank.pipeline, bank.pipeline.step, bank.pipeline.observer.screening
    while table.first < table.last:
        _step(bank, table)
        if bank.recording.replay.code:
            pipeline.recovery.inflation.factor = table.results[table.first, column.INFLATION]
        else:
            conclude(bank.tally, screening, step)
            write_diagnostics(pipeline, review(pipeline), table.results, table.first)
        _adopt(bank, table)
        table.first += 1

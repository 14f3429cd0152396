"""The filter's loop for a sum of Gaussians. Each goes through the pipeline's own stages."""

import math

from ssm.core.algebra.linalg import add, copy
from ssm.core.modes import ModeChain
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel

from .._gaussian.mixture import (
    GaussianMixture,
    absorb,
    extend,
    find_moments,
    put,
    take,
    write_modes,
)
from .._gaussian.predict import Forecast
from .._step import table as column
from .._step.consider import ConsiderCov
from .._step.single import Pipeline, read_inputs, review, tidy, update, write_diagnostics
from .._step.table import Table, write_state
from .averages import (
    Averages,
    CurrentMode,
    clear,
    conclude,
    count_in,
    note_decisions,
    note_prediction,
)
from .evidence import Evidence
from .merging import Merging
from .splitting import Pieces

LEAST_LOG_WEIGHT = -300.0
"""No reading rules a mode out for good."""
SET_ASIDE = 40.0
"""What a hypothesis's log weight loses for a channel that is absurd to it."""


class Recording(Struct):
    """The smoother's hooks, which do nothing in a filter."""

    reserve: Hook
    gain: Hook
    merges: Hook
    replay: Hook
    """If set, it stands in for the update, under the decisions that the rows hold."""


class MixtureStep(Struct):
    """The stages of a step. Their Gaussians go from `correcting.merged`, through `mixing` and
    `pieces`, to `correcting.members` and back. None carried means only the pipeline's belief.
    """

    pipeline: Pipeline
    chain: ModeChain
    switch: Hook
    shown_modes: int
    merge: Hook
    mixing: Merging
    predicts: Indices
    """The address of each mode's hook."""
    forecast: Forecast
    choice: CurrentMode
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
    averages: Averages
    average_consider: Hook
    consider: ConsiderCov
    average_details: Hook
    choose_memory: Hook
    whole: GaussianMixture
    recording: Recording


@kernel
def _start(pipeline: Pipeline, modes: int, carried: GaussianMixture) -> None:
    belief = pipeline.forecast.belief
    for mode in range(modes):
        put(carried, extend(carried, 1.0 / modes, mode, 0), belief.mean, belief.cov)


@kernel
def _branch(carried: GaussianMixture, transition: Matrix, out: GaussianMixture) -> None:
    """A Gaussian of mode i goes on in mode j with the weight w Πᵢⱼ."""
    out.count = 0
    for mode in range(transition.rows):
        for h in range(carried.count):
            weight = carried.weights[h] * transition[carried.modes[h], mode]
            if weight > 0.0:
                absorb(out, extend(out, 0.0, mode, h), weight, carried, h)


@kernel
def _update(mixture: MixtureStep, table: Table) -> float:
    """Correct the prediction that has been observed. Returns the log of its weight's factor."""
    step, screening, charge = mixture.pipeline.step, mixture.pipeline.observer.screening, 0.0
    update(mixture.pipeline, mixture.recording.replay, table)
    if step.observation.channels.cols and not mixture.recording.replay.code:
        call(mixture.charge, step)
        charge = mixture.evidence.charge
    for slot in range(screening.usable.cols):
        if not (screening.usable[slot] or math.isnan(screening.innovations[slot])):
            charge -= SET_ASIDE
    return max(step.posterior.log_likelihood + charge, -1e300)


@kernel
def _note(mixture: MixtureStep, table: Table, before: float, after: float) -> None:
    """Count a corrected piece in, by its log weights before and after the reading."""
    averages, step, screening = (
        mixture.averages,
        mixture.pipeline.step,
        mixture.pipeline.observer.screening,
    )
    count_in(averages.before, before)
    count_in(averages.after, after)
    count_in(averages.likelihood, before + max(step.posterior.log_likelihood, -1e300))
    note_prediction(averages, screening)
    note_decisions(averages, screening, step)
    call(mixture.average_consider, step)
    call(mixture.average_details, table)
    call(mixture.choose_memory, step)


@kernel
def _correct(mixture: MixtureStep, table: Table, origin: int, weight: float) -> None:
    """Add the posteriors of the piece that has been observed."""
    step, watch, out = mixture.pipeline.step, mixture.pipeline.watch, mixture.correcting.members
    first, before, lost_since = out.count, math.log(max(weight, 1e-300)), watch.lost_since
    after = before + _update(mixture, table)
    searched, watch.lost_since = watch.lost_since, lost_since
    mixture.lost_since = max(mixture.lost_since, searched if mixture.resumes else 0)
    if not mixture.recording.replay.code:
        _note(mixture, table, before, after)
        if step.observation.channels.cols and not searched:
            call(mixture.offer, out)
    if out.count == first:
        put(out, extend(out, 1.0, 0, 0), step.posterior.mean, step.posterior.cov)
    for h in range(first, out.count):
        out.modes[h], out.origins[h], mixture.log_weights[h] = mixture.choice.mode, origin, after


@kernel
def _advance(mixture: MixtureStep, table: Table, parents: GaussianMixture, h: int) -> None:
    """Predict one Gaussian, and correct it in as many pieces as it needs."""
    pipeline, forecast, pieces = mixture.pipeline, mixture.forecast, mixture.pieces.gaussians
    prediction, observation = forecast.prediction, pipeline.step.observation
    mixture.choice.mode, pieces.count = parents.modes[h], 0
    take(parents, h, forecast.belief.mean, forecast.belief.cov)
    call(mixture.predicts[mixture.choice.mode], forecast)
    call(mixture.recording.gain, forecast)
    call(pipeline.observe, observation)
    pipeline.observer.common_offset = False  # All hypotheses share the first one's reference.
    put(pieces, extend(pieces, 1.0, 0, 0), prediction.mean, prediction.cov)
    of_mode = 0.0
    for other in range(parents.count):
        of_mode += parents.weights[other] if parents.modes[other] == parents.modes[h] else 0.0
    mixture.pieces.share = parents.weights[h] / of_mode
    if observation.channels.cols:
        call(mixture.split, mixture.pieces)
    for p in range(pieces.count):
        if pieces.count > 1:
            take(pieces, p, prediction.mean, prediction.cov)
            call(pipeline.observe, observation)
        _correct(mixture, table, h, parents.weights[h] * pieces.weights[p])


@kernel
def _weigh(corrected: GaussianMixture, log_weights: Matrix) -> None:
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
def _step(mixture: MixtureStep, table: Table) -> None:
    """Branch, merge, predict, split, correct and merge. Only the last touches what is carried."""
    pipeline, carried, parents = mixture.pipeline, mixture.correcting.merged, mixture.mixing.merged
    prediction = pipeline.forecast.prediction
    if carried.count == 0:
        _start(pipeline, mixture.chain.transition.rows, carried)
    mixture.forecast.belief.time = pipeline.forecast.belief.time
    read_inputs(pipeline, table)
    call(mixture.recording.reserve, table)
    mixture.chain.dt = prediction.time - mixture.forecast.belief.time
    if mixture.switch.code:
        call(mixture.switch, mixture.chain)
        _branch(carried, mixture.chain.transition, mixture.mixing.members)
        call(mixture.merge, mixture.mixing)
        call(mixture.recording.merges, mixture.mixing)
    else:
        _branch(carried, mixture.chain.transition, parents)
    clear(mixture.averages)
    mixture.correcting.members.count = mixture.lost_since = 0
    pipeline.observer.common_offset = mixture.common_offset
    for h in range(parents.count):
        _advance(mixture, table, parents, h)
    pipeline.observer.common_offset, pipeline.watch.lost_since = (
        mixture.common_offset,
        mixture.lost_since,
    )
    _weigh(mixture.correcting.members, mixture.log_weights)
    call(mixture.merge, mixture.correcting)
    call(mixture.recording.merges, mixture.correcting)
    mixture.chain.period = mixture.chain.period or mixture.chain.dt


@kernel
def _adopt(mixture: MixtureStep, table: Table) -> None:
    """Widen each Gaussian if the filter is recovering. Their moments become the belief."""
    pipeline, carried, row = mixture.pipeline, mixture.correcting.merged, table.first
    posterior, belief, consider = (
        pipeline.step.posterior,
        pipeline.forecast.belief,
        pipeline.consider,
    )
    for h in range(carried.count if pipeline.recovery.inflation.factor > 1.0 else 0):
        take(carried, h, posterior.mean, posterior.cov)
        call(pipeline.recovery.inflate, posterior)
        put(carried, h, posterior.mean, posterior.cov)
    find_moments(carried, mixture.whole, belief.mean, belief.cov)
    copy(belief.cov, posterior.cov)
    tidy(belief.mean, belief.cov, posterior.cov)
    copy(belief.cov, posterior.cov)
    belief.time = table.times[row]
    if mixture.average_consider.code:
        copy(mixture.consider.cov, consider.cov)
        copy(mixture.consider.cross, consider.cross)
        add(posterior.cov, 1.0, consider.cov, posterior.cov)
    write_state(belief.mean, posterior.cov, table.results, row)
    write_modes(carried, mixture.shown_modes, table.results, row)


@Entry
def filter_mixture(mixture: MixtureStep, table: Table) -> None:
    """As `run_pass`. A step that fails leaves the belief as it was."""
    pipeline, step, screening = (
        mixture.pipeline,
        mixture.pipeline.step,
        mixture.pipeline.observer.screening,
    )
    while table.first < table.last:
        _step(mixture, table)
        if mixture.recording.replay.code:
            pipeline.recovery.inflation.factor = table.results[table.first, column.INFLATION]
        else:
            conclude(mixture.averages, screening, step)
            write_diagnostics(pipeline, review(pipeline), table.results, table.first)
        _adopt(mixture, table)
        table.first += 1

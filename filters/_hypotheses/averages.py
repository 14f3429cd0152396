"""One step's diagnostics and learning, averaged over its hypotheses.

What describes the prediction is weighted as the hypotheses were before the reading, and what the
update made of it as they are after. The update's memory holds expected statistics, so its average
is what EM would learn from the whole sum.
"""

import math

from ssm.core.algebra.linalg import copy
from ssm.core.algebra.space import normalize
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel

from .._gaussian.decisions import UpdateStep
from .._gaussian.mixture import GaussianMixture, absorb, put, take
from .._gaussian.observe import Screening
from .._gaussian.predict import Estimate
from .._step.consider import ConsiderCov
from .._step.table import Table, write_decisions


class Total(Struct):
    """A sum of weights, eᵗᵒᵖ · `scaled`, of which the last one added has the `share`."""

    top: float = 0.0
    scaled: float = 0.0
    share: float = 0.0


@kernel
def count_in(total: Total, log_weight: float) -> None:
    if total.scaled == 0.0 or log_weight > total.top:
        kept = math.exp(total.top - log_weight) if total.scaled else 0.0
        total.top, total.scaled, weight = log_weight, kept * total.scaled + 1.0, 1.0
    else:
        weight = math.exp(log_weight - total.top)
        total.scaled += weight
    total.share = weight / total.scaled


@kernel
def log_of(total: Total) -> float:
    return total.top + math.log(total.scaled)


@kernel
def blend(average: Matrix, share: float, values: Matrix) -> None:
    """average += share · (values − average). An infinity, which marks "never", gives way."""
    if share == 1.0:
        copy(values, average)
        return
    for i in range(values.rows):
        for j in range(values.cols):
            change = values[i, j] - average[i, j]
            if abs(change) < math.inf:
                average[i, j] += share * change
            else:
                average[i, j] = max(average[i, j], values[i, j])


class Averages(Struct):
    before: Total
    after: Total
    likelihood: Total
    """Of the update's own likelihoods, which a track reports."""
    innovations: Matrix
    predicted: Matrix
    shifts: Matrix
    """By slot: the mean e, the whole U, and the last e less the mean of those before it."""
    own: Matrix
    decided: Matrix
    """The decisions as a row has them; then the NIS, and the shares converged and explained."""
    memory: Matrix
    iterations: int = 0


def new_averages(width: int, decisions: int, memory: tuple[int, ...]) -> Averages:
    return Averages(
        before=Total(),
        after=Total(),
        likelihood=Total(),
        innovations=Matrix(1, width),
        predicted=Matrix(1, width),
        shifts=Matrix(1, width),
        own=Matrix(1, decisions + 3),
        decided=Matrix(1, decisions + 3),
        memory=Matrix(*memory),
    )


@kernel
def clear(averages: Averages) -> None:
    averages.before.scaled = averages.after.scaled = averages.likelihood.scaled = 0.0
    averages.iterations = 0


@kernel
def note_prediction(averages: Averages, screening: Screening) -> None:
    """As `absorb` does for states, but a slot at a time."""
    share = averages.before.share
    for slot in range(screening.usable.cols):
        own, mean, variance = screening.innovations[slot], averages.innovations, averages.predicted
        shift = own - mean[slot]
        if share == 1.0 or not abs(shift) < 1e150:
            mean[slot], variance[slot], averages.shifts[slot] = own, screening.predicted[slot], 0.0
        else:
            added = screening.predicted[slot] - variance[slot] + (1.0 - share) * shift**2
            mean[slot], variance[slot] = mean[slot] + share * shift, variance[slot] + share * added
            averages.shifts[slot] = shift


@kernel
def note_decisions(averages: Averages, screening: Screening, step: UpdateStep) -> None:
    decisions, own, share = step.decisions, averages.own, averages.after.share
    averages.iterations = max(averages.iterations, decisions.iterations)
    if share > 1e-9:
        write_decisions(screening, decisions, own, 0, 0)
        own[own.cols - 3], own[own.cols - 2] = step.posterior.nis, decisions.converged
        own[own.cols - 1] = decisions.explained
        blend(averages.decided, share, own)
        blend(averages.memory, share, step.memory.next)


@kernel
def conclude(averages: Averages, screening: Screening, step: UpdateStep) -> None:
    """Put the averages where a filter of one Gaussian would have left its own."""
    decisions, decided, width = step.decisions, averages.decided, screening.usable.cols
    for i in range(screening.slots.cols):
        slot = screening.slots[i]
        mean, variance = averages.innovations[slot], averages.predicted[slot]
        deviation = math.sqrt(max(variance + step.observation.noise[i, i], 0.0))
        screening.innovations[slot], screening.predicted[slot] = mean, variance
        screening.surprises[slot] = mean / deviation if mean != 0.0 else 0.0
        decisions.outliers[i], decisions.weights[i] = decided[slot], decided[width + slot]
    for j in range(decisions.faults.cols):
        decisions.faults[j] = decided[2 * width + j]
    for j in range(decisions.learned.cols):
        decisions.learned[j] = decided[2 * width + decisions.faults.cols + j]
    step.posterior.nis, decisions.iterations = decided[decided.cols - 3], averages.iterations
    decisions.converged = decided[decided.cols - 2] > 0.5
    decisions.explained = decided[decided.cols - 1] > 0.5
    step.posterior.log_likelihood = log_of(averages.likelihood) - log_of(averages.before)
    copy(averages.memory, step.memory.next)


class CurrentMode(Struct):
    """The mode of the hypothesis in hand."""

    mode: int = 0


class ConsiderAverage(Struct):
    """All hypotheses start a step from one `consider`. `carries` has each mode's hook."""

    carries: Indices
    choice: CurrentMode
    averages: Averages
    consider: ConsiderCov
    start: ConsiderCov
    average: ConsiderCov


@Entry
def average_consider(shared: ConsiderAverage, step: UpdateStep) -> None:
    consider, start, share = shared.consider, shared.start, shared.averages.after.share
    copy(consider.cov, start.cov)
    copy(consider.cross, start.cross)
    call(shared.carries[shared.choice.mode], step)
    blend(shared.average.cov, share, consider.cov)
    blend(shared.average.cross, share, consider.cross)
    copy(start.cov, consider.cov)
    copy(start.cross, consider.cross)


class DetailsAverage(Struct):
    """`write` is the hook for one Gaussian. From column `start`, it writes m⁻, P⁻, S and K."""

    write: Hook
    start: int
    prediction: Estimate
    averages: Averages
    one: GaussianMixture
    whole: GaussianMixture
    average: Matrix
    """S, and then K."""


@Entry
def average_details(shared: DetailsAverage, table: Table) -> None:
    """Have the row describe the hypotheses so far."""
    averages, prediction, results, row = (
        shared.averages,
        shared.prediction,
        table.results,
        table.first,
    )
    size, width, before = prediction.mean.cols, averages.shifts.cols, averages.before.share
    put(shared.one, 0, prediction.mean, prediction.cov)
    shared.whole.weights[0] = 1.0 - before
    absorb(shared.whole, 0, before, shared.one, 0)
    take(shared.whole, 0, prediction.mean, prediction.cov)
    normalize(shared.whole.space, prediction.mean)
    call(shared.write, table)
    take(shared.one, 0, prediction.mean, prediction.cov)
    start, average = shared.start + size * (size + 1), shared.average
    for j in range(average.cols):
        own, share = results[row, start + j], averages.after.share
        if j < width * width:
            own += (1.0 - before) * averages.shifts[j // width] * averages.shifts[j % width]
            share = before
        average[j] = own if share == 1.0 else average[j] + share * (own - average[j])
        results[row, start + j] = average[j]

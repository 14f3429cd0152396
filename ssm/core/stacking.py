"""Running several models' hooks as one, each on its own block."""

from collections.abc import Sequence
from typing import Any

from ssm.core.binding.affine import constant_hook
from ssm.core.binding.methods import Evaluation, bind, is_built_in, new_evaluation, wanted
from ssm.core.binding.signature import NOISES
from ssm.core.native import Entry, Hook, Struct, call
from ssm.core.spec.sensor import nominal_covariance


class _Part(Struct):
    hook: Hook
    evaluation: Evaluation
    first_input: int
    first_output: int
    diagonal: bool
    rest: Hook


@Entry
def _evaluate_parts(part: _Part, whole: Evaluation) -> None:
    """Evaluate one model, place its values among the others', and go on to the next."""
    evaluation, states, values = part.evaluation, whole.states, whole.values
    evaluation.dt, evaluation.time, evaluation.states.rows = whole.dt, whole.time, states.rows
    for i in range(states.rows):
        for j in range(evaluation.states.cols):
            evaluation.states[i, j] = states[i, part.first_input + j]
    call(part.hook, evaluation)
    top = part.first_output if part.diagonal else 0
    for i in range(evaluation.values.rows):
        for j in range(evaluation.values.cols):
            values[top + i, part.first_output + j] = evaluation.values[i, j]
    if not part.rest.code:  # Sized last, so that a part which raises leaves no half result.
        values.rows, values.cols = (
            top + evaluation.values.rows,
            part.first_output + evaluation.values.cols,
        )
    call(part.rest, whole)


def _bind_part(model: Any, method: str, evaluation: Evaluation) -> Hook:
    if method == "covariance" and is_built_in(model, method) and not wanted(model, method):
        return constant_hook(nominal_covariance(model))
    return bind(model, method, evaluation)


def stack_hooks(
    models: Sequence[Any], widths: Sequence[int], method: str, evaluation: Evaluation
) -> Hook:
    """Chain the models. Sensors each see the whole state, dynamics their own block of it."""
    rows, size = evaluation.states.array.shape
    hook, end = Hook.nothing(), sum(widths)
    for model, width in zip(models[::-1], widths[::-1], strict=True):
        end -= width
        first_input, inputs = (0, size) if method == "measure" else (end, width)
        own = new_evaluation(max(rows, inputs), inputs, width, like=evaluation)
        part = _Part(
            hook=_bind_part(model, method, own),
            evaluation=own,
            first_input=first_input,
            first_output=end,
            diagonal=method in NOISES,
            rest=hook,
        )
        hook = Hook.to(_evaluate_parts, part)
    return hook

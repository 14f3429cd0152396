"""Running several models' hooks as one, each on its own block."""

from collections.abc import Sequence
from typing import Any

from ssm.core.algebra.linalg import copy
from ssm.core.binding.methods import Evaluation, bind, new_evaluation
from ssm.core.native import Entry, Hook, Struct, call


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
    evaluation.dt, evaluation.states.rows = whole.dt, states.rows
    copy(whole.control, evaluation.control)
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


def stack_hooks(
    models: Sequence[Any], widths: Sequence[int], method: str, evaluation: Evaluation
) -> Hook:
    """Chain the models. Sensors each see the whole state, dynamics their own block of it."""
    rows, size = evaluation.states.array.shape
    hook, end = Hook.nothing(), sum(widths)
    for model, width in zip(models[::-1], widths[::-1], strict=True):
        end -= width
        first_input, inputs = (0, size) if method == "measure" else (end, width)
        own = new_evaluation(max(rows, inputs), inputs, width)
        part = _Part(
            hook=bind(model, method, own),
            evaluation=own,
            first_input=first_input,
            first_output=end,
            diagonal=method == "process_noise",
            rest=hook,
        )
        hook = Hook.to(_evaluate_parts, part)
    return hook

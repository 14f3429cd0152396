"""The hook of a compiled update, with the plain one to fall back on."""

import numpy as np

from ssm.core.errors import ModelError
from ssm.core.jit.fallback import Attempted
from ssm.core.jit.snapshot import mentions
from ssm.core.support.checks import Array

from .._engine.python_update import PythonUpdate
from .entry import Correcting, recalled, remember
from .values import NOTHING


class CompiledUpdate(Attempted):
    def __init__(self, python: PythonUpdate) -> None:
        self._python, self._lending = python, python.lending
        self._room, self._axes = python.step.memory.next.array.shape[1], 0
        super().__init__(python.update, "correct", self._lending)

    def in_python(self) -> Correcting:
        step = self._python.step
        memory = self._python.correct(recalled(step.memory.kept), ()).memory
        try:
            axes = remember(memory, step.memory.next, self._room)
        except ValueError as error:
            raise ModelError(f"{self.label}: {error}; or remove @compiled") from None
        self._axes = self._axes if axes == NOTHING else axes
        return Correcting(self._axes)

    def restore(self) -> None:
        self._python.restore_inputs()
        self._lending.shows_slope = self._calls_helpers or mentions(self.model, "correct", "slope")

    def results(self) -> list[Array]:
        """The update's own arithmetic may round by a share of the prior."""
        step, prior = self._python.step, self._python.step.observation.joint.prior_cov.array
        posterior, decisions = step.posterior, step.decisions
        return [
            np.r_[posterior.mean.vector, 1e-2 * np.sqrt(prior.diagonal())],
            posterior.cov.array + 1e-5 * prior,
            np.r_[decisions.outliers.vector, decisions.weights.vector, 1.0],
            np.array([posterior.log_likelihood, posterior.nis, 1.0]),
            np.r_[decisions.faults.vector, 1.0],
            np.nan_to_num(decisions.learned.vector),
            step.memory.next.array[1:].ravel().copy(),
        ]

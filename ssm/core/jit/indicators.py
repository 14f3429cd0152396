"""The hooks of an `IndicatorNoise`, and their job."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ssm.core.binding.methods import call_user, is_built_in, returned
from ssm.core.errors import ModelError
from ssm.core.jit.adapter import read_row, write_row
from ssm.core.jit.fallback import Attempted, attempting
from ssm.core.native import Hook, Matrix, Struct, python_hook
from ssm.core.noise import IndicatorNoise
from ssm.core.support.checks import Array

LARGEST = sys.float_info.max


class Assessment(Struct):
    """`evidence` and `weight` map `ratios` to the vectors of their name.

    `learn` maps `outlier_weights` to a new `rate`.
    """

    ratios: Matrix
    evidence: Matrix
    weight: Matrix
    outlier_weights: Matrix
    rate: float = 1.0


def new_assessment(channels: int) -> Assessment:
    ratios, evidence, weight, chosen = (Matrix(1, channels) for _ in range(4))
    return Assessment(ratios=ratios, evidence=evidence, weight=weight, outlier_weights=chosen)


def checked_rate(noise: IndicatorNoise, method: str, *arguments: object) -> float:
    name = f"{type(noise).__name__}.{method}"
    rate = float(returned(call_user(noise, method, *arguments), (), name))
    if rate <= 0:
        raise ModelError(f"{name} returned {rate:g}, but a rate must be positive")
    return rate


def bind_noise(noise: IndicatorNoise, method: str, assessment: Assessment) -> Hook:
    """Return the fastest hook that honours `noise.method`."""
    if getattr(getattr(noise, method), "__func__", None) is IndicatorNoise.learn:
        return Hook.nothing()
    if is_built_in(noise, method):
        hook: Hook = noise._hook(method)  # type: ignore[attr-defined]
        return hook
    name = f"{type(noise).__name__}.{method}"

    def learn() -> None:
        assessment.rate = checked_rate(
            noise, method, assessment.outlier_weights.vector.copy(), assessment.rate
        )

    def assess() -> None:
        ratios = assessment.ratios.vector
        values = returned(
            call_user(noise, method, ratios.copy(), assessment.rate), ratios.shape, name
        )
        if method == "weight" and np.any(values < 0):
            raise ModelError(f"{name} returned a negative weight")
        getattr(assessment, method).fill(values)

    in_python = learn if method == "learn" else assess
    if hasattr(getattr(noise, method), "_compiler"):
        return _CompiledNoise(noise, method, assessment, in_python).hook
    return python_hook(in_python)


class _Assessing(NamedTuple):
    """How compiled code calls one of the methods."""

    method: str

    @property
    def job(self) -> type[Struct]:
        return Struct

    def signature(self) -> tuple[list[Any], dict[str, Any]]:
        return [types.float64[::1], types.float64], {}

    def adapter(self, method: Any) -> Any:
        is_weight, least = self.method == "weight", 0.0 if self.method == "weight" else -LARGEST

        def learn(noise: Any, job: Assessment) -> bool:
            rate = method(noise, read_row(job.outlier_weights), job.rate)
            valid = bool(0.0 < rate <= LARGEST)
            job.rate = rate if valid else job.rate
            return valid

        def assess(noise: Any, job: Assessment) -> bool:
            out = job.weight if is_weight else job.evidence
            valid = write_row(method(noise, read_row(job.ratios), job.rate), job.ratios.cols, out)
            for i in range(out.cols):
                valid &= least <= out[i] <= LARGEST
            return bool(valid)

        return attempting(learn if self.method == "learn" else assess)


class _CompiledNoise(Attempted):
    def __init__(
        self, noise: IndicatorNoise, method: str, job: Assessment, run: Callable[[], None]
    ) -> None:
        super().__init__(noise, method, job)
        self._assessment, self._run, self._rate = job, run, job.rate

    def in_python(self) -> _Assessing:
        self._rate = self._assessment.rate
        self._run()
        return _Assessing(self.name)

    def restore(self) -> None:
        self._assessment.rate = self._rate

    def results(self) -> list[Array]:
        job = self._assessment
        values = [job.rate] if self.name == "learn" else getattr(job, self.name).vector
        return [np.array(values)]

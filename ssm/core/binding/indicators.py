"""The job of an `IndicatorNoise`'s hooks."""

import numpy as np

from ssm.core.binding.methods import call_user, is_built_in, returned
from ssm.core.errors import ModelError
from ssm.core.native import Hook, Matrix, Struct, python_hook
from ssm.core.noise import IndicatorNoise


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

    return python_hook(learn if method == "learn" else assess)

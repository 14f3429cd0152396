"""The facts about an update."""

from typing import Any, NamedTuple

from ssm.core.binding.methods import call_user, has_compiled, is_built_in
from ssm.core.spec.parts import own_keyword
from ssm.core.support.checks import Array, is_invertible
from ssm.core.support.keywords import keyword
from ssm.core.update import Correction, Innovation, Likelihood, RobustUpdate


class UpdateSpec(NamedTuple):
    """All that a filter knows of its update. None stands for what has not been declared."""

    has_kernel: bool
    """Whether `correct` is a built-in's. Otherwise it is called in Python, or `compiled`."""
    compiled: bool
    inherits_kernel: bool
    """Whether its class is a built-in one, or extends one."""
    robust: bool
    inverts_noise: bool
    marginal: bool | None
    hindsight: bool | None


def update_spec(update: Any) -> UpdateSpec:
    return UpdateSpec(
        has_kernel=is_built_in(update, "correct"),
        compiled=has_compiled(update, "correct"),
        inherits_kernel=is_built_in(update),
        robust=keyword(update, "robust") is not False,
        inverts_noise=getattr(update, "_inverts_noise", False),
        marginal=own_keyword(update, "marginal", "correct"),
        hindsight=own_keyword(update, "hindsight", "correct"),
    )


def check_noise(update: Any, covariance: Array, name: str) -> None:
    if getattr(update, "_inverts_noise", False) and not is_invertible(covariance):
        raise ValueError(
            f"{type(update).__name__} needs the inverse of R, but {name} is singular; give every "
            "channel some noise of its own (for a ring of TDOA pairs, channel_variance), "
            "or use StandardUpdate"
        )


class LikelihoodWitness(RobustUpdate):
    """Hands each call on to an update, and notes the `kinds` of likelihood that it gives."""

    def __init__(self, update: Any) -> None:
        self._update = update
        self.kinds: set[Likelihood] = set()

    def correct(self, innovation: Innovation) -> Correction:
        result: Correction = call_user(self._update, "correct", innovation)
        if isinstance(result, Correction):
            self.kinds.add(innovation._kernels.likelihood_of(result))
        return result

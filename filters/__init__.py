"""Integrators, updates, and the filter that composes them."""

from ssm.core.support.publishing import publish as _publish

from ._filter import Filter
from ._integrators.rules import (
    Cubature,
    GaussHermite,
    Linearized,
    SigmaPoints,
    Unscented,
)
from ._stream import Stream
from ._updates.emorf2 import EMORF, EMORF2
from ._updates.mixture.update import MixtureUpdate
from ._updates.reweighted import Huber, StudentT, WoLF
from ._updates.selective import ASOR, SOR
from ._updates.standard import Gate, StandardUpdate
from ._updates.vbkf import GeneralVBKF, IndependentVBKF

__all__ = [
    "ASOR",
    "EMORF",
    "EMORF2",
    "SOR",
    "Cubature",
    "Filter",
    "Gate",
    "GaussHermite",
    "GeneralVBKF",
    "Huber",
    "IndependentVBKF",
    "Linearized",
    "MixtureUpdate",
    "SigmaPoints",
    "StandardUpdate",
    "Stream",
    "StudentT",
    "Unscented",
    "WoLF",
]

_publish(
    __name__,
    formerly=["_em", "_integrators", "_mixture", "_reweighted", "_selective", "_standard", "_vbkf"],
)

"""Simulation, metrics, Monte Carlo comparison and fitting."""

from ssm.core.support.publishing import publish as _publish
from ssm.study._augment import augment
from ssm.study._calibrate import Calibration, calibrate
from ssm.study._compare import compare
from ssm.study._constants.estimate import Constants, estimate_constants
from ssm.study._constants.prior import Constant
from ssm.study._fit import Fit, fit
from ssm.study._metrics import Consistency, nees, nis, precision_recall, rmse
from ssm.study._outliers import Outliers
from ssm.study._reproduce import reproduce
from ssm.study._scenario import Scenario, paper_scenario
from ssm.study._simulate import Simulation, oracle, simulate
from ssm.study._start import find_start

__all__ = [
    "Calibration",
    "Consistency",
    "Constant",
    "Constants",
    "Fit",
    "Outliers",
    "Scenario",
    "Simulation",
    "augment",
    "calibrate",
    "compare",
    "estimate_constants",
    "find_start",
    "fit",
    "nees",
    "nis",
    "oracle",
    "paper_scenario",
    "precision_recall",
    "reproduce",
    "rmse",
    "simulate",
]

_publish(__name__)

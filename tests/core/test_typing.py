"""What users write passes a strict type checker, and their mistakes do not."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Under --strict an unused ignore is an error, so each of the last lines must be refused.
PROGRAM = """
import numpy as np
from numpy.typing import NDArray

from ssm import Correction, Filter, Gaussian, Measurement
from ssm.filters import EMORF2
from ssm.models import ConstantVelocity, GammaIndicatorNoise, LinearDynamics, StackedDynamics
from ssm.sensors import TDOA, LinearSensor, Range
from ssm.study import Outliers, Scenario

anchors = [[0, 0], [9, 0], [0, 9]]
prior = Gaussian([0, 1], [[1, 0], [0, 1]])
sensor, dynamics = TDOA(anchors, variance=10.0), ConstantVelocity(2, 0.1)
TDOA(np.array(anchors), [1, 2, 3], [(0, 1)], channel_variance=1)
Range(anchors, 1, position=dynamics.position, height=None)
LinearSensor([[1, 0]], 1, angles=[0])
StackedDynamics([dynamics, LinearDynamics([[1]], [[1]], control=[[2]])])
Correction(prior, outliers=[0, 1])
Scenario(dynamics, sensor, prior, times=range(5), noise=Outliers(0.1, size=45))
update = EMORF2(noise=GammaIndicatorNoise(inlier_probability=0.9))
readings = [Measurement(1.0, [1, 2]), Measurement(2, (1, 2), sensor, noise=[1, 1])]
means: NDArray[np.float64] = Filter(dynamics, sensor, update=update).run(prior, readings).means
cov: NDArray[np.float64] = prior.cov

Gaussian([0])  # type: ignore[call-arg]
Gaussian(None, 1)  # type: ignore[arg-type]
Measurement("noon", [1])  # type: ignore[arg-type]
Outliers(0.1)  # type: ignore[call-arg]
"""


def test_ordinary_calls_type_check(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(ROOT)  # The checkout, where ssm.filters and its like lie beside ssm.
    options = ["--follow-imports=silent", "--cache-dir", str(tmp_path / "cache")]
    report, errors, status = api.run([*options, str(tmp_path / "program.py")])
    assert status == 0, report + errors

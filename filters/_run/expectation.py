"""The reading that an engine expects."""

import numpy as np

from ssm.core.algebra.space import difference, normalized, summed
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array

from .engine import Engine


def expected_reading(engine: Engine) -> Gaussian:
    """N(E h, Cov h + R), for the step without a reading that the engine has just taken."""
    if not engine.hypotheses:
        return _expected(engine)
    prediction, readings = engine.pipeline.forecast.prediction, []
    _, weights, _, means, covs = engine.hypotheses.carried
    for mean, cov in zip(means, covs, strict=True):
        prediction.mean.fill(mean)
        prediction.cov.fill(cov)
        readings.append(_expected(engine))
    angles, rotations = engine.spec.sensor.angles, engine.spec.sensor.rotations
    origin = readings[weights.argmax()].mean
    offsets = difference(np.array([each.mean for each in readings]), origin, angles, rotations)
    shift = weights @ offsets
    cov = np.tensordot(weights, [each.cov for each in readings], 1)
    cov += weights * (offsets - shift).T @ (offsets - shift)
    return Gaussian(normalized(summed(origin, shift, rotations), angles), cov)


def _expected(engine: Engine) -> Gaussian:
    pipeline = engine.pipeline
    reading, sensing = pipeline.observer.reading, pipeline.observer.projection.sensing
    reading.values.vector[:] = 0.0  # Any values make it consult the sensor.
    try:
        pipeline.observe.run(pipeline.step.observation)
    except Exception as error:
        raise engine.explained(error, None, engine.estimate.time) from error.__cause__
    mean, spread = sensing.centre.vector.copy(), sensing.spread.array
    cov = sensing.weights.vector * spread.T @ spread + reading.nominal.array
    if pipeline.slow.code:
        cov += _from_slow_errors(engine, mean)
    return Gaussian(normalized(mean, engine.spec.sensor.angles), cov)


def _from_slow_errors(engine: Engine, mean: Array) -> Array:
    """Cov(L u − H e): the errors u are in the reading, and e is what they did to the estimate."""
    sensing, consider = engine.pipeline.observer.projection.sensing, engine.pipeline.consider
    slow = vars(engine.pipeline.slow.settings)
    loadings = slow["effects"].array + np.outer(mean, slow["scales"].vector)
    root, slope = sensing.root.array, np.zeros((engine.layout.size, len(mean)))
    live = np.diagonal(root) > 0
    whitened = sensing.weighted_unit.array.T @ sensing.spread.array
    slope[live] = np.linalg.solve(root[np.ix_(live, live)], whitened[live])
    shared = loadings @ consider.cross.array @ slope
    added: Array = loadings @ loadings.T + slope.T @ consider.cov.array @ slope - shared - shared.T
    return added

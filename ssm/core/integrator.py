"""Moments of a function of a Gaussian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array
from ssm.core.support.publishing import top_level


@top_level
class Moments(NamedTuple):
    """E f(x), (m,); Cov f(x), (m, m); and Cov(x, f(x)), (n, m)."""

    mean: Array
    cov: Array
    cross: Array


@top_level
class Quadrature(NamedTuple):
    """Points, (N, n), and weights, (N,), that integrate against the standard normal.

    The weights sum to 1, and give the points zero mean and unit covariance. `cov_weights`, if
    given, replace them in second moments.
    """

    points: Array
    weights: Array
    cov_weights: Array | None = None


@top_level
class GaussianIntegrator(ABC):
    """Approximates the moments of f(x) for Gaussian x.

    For a method that is just points and weights, subclass `ssm.filters.SigmaPoints` instead: it
    needs only the rule, and runs compiled.
    """

    @abstractmethod
    def moments(self, function: Callable[[Array], Array], gaussian: Gaussian) -> Moments:
        """Integrate `function`, which maps rows of states, (N, n), to rows of values, (N, m)."""

"""The built-in integrators."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from types import SimpleNamespace

import attrs
import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.integrator import GaussianIntegrator, Moments, Quadrature
from ssm.core.support.checks import POSITIVE, Array, as_array, counted, within
from ssm.core.support.values import Value

from .transforms import POINT_LIMIT, moments_by_kernel


class _BuiltInIntegrator(GaussianIntegrator):
    def _hook(self) -> None:
        """Marks `moments` as the kernels' own; see `new_transform`."""

    def moments(self, function: Callable[[Array], Array], gaussian: Gaussian) -> Moments:
        first = as_array(function(gaussian.mean[None].copy()), "the result of function")
        if first.ndim != 2:
            raise ValueError(f"function must map (N, n) to (N, m), but gave shape {first.shape}")
        model = SimpleNamespace(measure=function)
        if hasattr(function, "jacobian"):
            model.jacobian = function.jacobian
        return moments_by_kernel(self, model, gaussian, first.shape[1])


class SigmaPoints(_BuiltInIntegrator):
    """An integrator that sums over weighted points. Subclass it and write `rule`.

    A point z of the rule is placed at m + L z, where L is the lower Cholesky factor of P.
    """

    @abstractmethod
    def rule(self, size: int) -> Quadrature:
        """Return the points and weights for a standard normal in `size` dimensions."""


def _axes(size: int, radius: float) -> Array:
    return radius * np.vstack([np.eye(size), -np.eye(size)])


@attrs.frozen(slots=False, kw_only=True)
class Unscented(Value, SigmaPoints):
    """The scaled unscented transform: the mean, and 2n points at radius α √(n + κ).

    Parameters
    ----------
    alpha, beta, kappa : float
        As in Wan and van der Merwe. The defaults give no point a negative weight.
    radius : float, optional
        In place of `alpha` and `kappa`: so many deviations, whatever n is. With many components
        √n is too far out for a model that bends; give ``3**0.5``. Components that have nothing to
        do with one another then leave each other's moments alone, and no covariance is negative.
        A radius that you give is never warned of.
    """

    alpha: float = attrs.field(default=1.0, validator=POSITIVE)
    beta: float = attrs.field(default=2.0, validator=within(-np.inf))
    kappa: float = attrs.field(default=0.0, validator=within(-np.inf))

    radius: float | None = attrs.field(default=None, validator=attrs.validators.optional(POSITIVE))

    def __attrs_post_init__(self) -> None:
        if self.radius is not None and (self.alpha, self.kappa) != (1.0, 0.0):
            raise ValueError("radius takes the place of alpha and kappa; leave them out")

    def rule(self, size: int) -> Quadrature:
        if size + self.kappa <= 0:
            raise ValueError(
                f"kappa must exceed {-size} for {size} components, not be {self.kappa}"
            )
        spread = self.radius**2 if self.radius else self.alpha**2 * (size + self.kappa)
        weights = np.array([1 - size / spread, *[0.5 / spread] * (2 * size)])
        cov_weights = weights.copy()
        cov_weights[0] += 1 - self.alpha**2 + self.beta
        points = np.vstack([np.zeros(size), _axes(size, spread**0.5)])
        return Quadrature(points, weights, cov_weights)


@attrs.frozen(slots=False)
class Cubature(Value, SigmaPoints):
    """The third-degree spherical-radial rule: 2n points of equal weight at radius √n."""

    def rule(self, size: int) -> Quadrature:
        return Quadrature(_axes(size, size**0.5), np.full(2 * size, 0.5 / size))


@attrs.frozen(slots=False)
class GaussHermite(Value, SigmaPoints):
    """The product rule with orderⁿ points, exact to degree 2 · order − 1 in each component.

    Parameters
    ----------
    order : int
        Points on each axis. More than 250,000 points in all are refused.
    """

    order: int = attrs.field(default=3, validator=counted(2, 100))

    def rule(self, size: int) -> Quadrature:
        if int(self.order) ** size > POINT_LIMIT:
            raise ValueError(
                f"GaussHermite(order={self.order}) needs {self.order}^{size} points for {size} "
                f"components, and the limit is {POINT_LIMIT:,}; lower the order, or use Cubature"
            )
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.order)
        grid = np.array(list(itertools.product(range(self.order), repeat=size)))
        return Quadrature(nodes[grid], (weights / weights.sum())[grid].prod(axis=1))


@attrs.frozen(slots=False)
class Linearized(Value, _BuiltInIntegrator):
    """The extended Kalman filter's tangent at the mean.

    It uses the model's `jacobian` if there is one, and otherwise fourth-order central differences.
    """

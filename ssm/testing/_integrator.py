"""The contract of an integrator."""

import numpy as np
from hypothesis import strategies as st

from ssm.core.binding.methods import returned
from ssm.core.gaussian import Gaussian
from ssm.core.integrator import GaussianIntegrator
from ssm.core.spec.parts import require_methods
from ssm.core.support.checks import Array, as_covariance, check_count
from ssm.testing._contract import call_twice, for_all, label, require, require_close
from ssm.testing._strategies import gaussians, generators


def check_integrator(
    integrator: GaussianIntegrator, size: int | None = None, *, examples: int = 25
) -> None:
    """Check an integrator, and raise an AssertionError that says what is wrong.

    It must be exact on linear functions, also under ill-conditioned and singular Gaussians; give
    a quadratic a valid covariance, and its true mean or its tangent's; repeat itself; and leave its
    Gaussian alone.

    Parameters
    ----------
    integrator : GaussianIntegrator
    size : int, optional
        The number of state components. By default 1 to 4 are tried.
    examples : int
    """
    require_methods(integrator, "integrator", "moments")
    name = label(integrator, "moments")
    if size is not None:
        check_count(size, "size")

    def test(gaussian: Gaussian, width: int, rng: np.random.Generator) -> None:
        size = len(gaussian.mean)
        matrix, offset = rng.normal(size=(width, size)), rng.normal(size=width)

        def moments(curvature: Array) -> list[Array]:
            def function(states: Array) -> Array:
                states = returned(states, (len(states), size), f"{name}, for its points,")
                offsets = states - gaussian.mean
                bend = (offsets @ curvature * offsets).sum(axis=1, keepdims=True)
                values: Array = states @ matrix.T + offset + bend
                return values

            result = call_twice(integrator, "moments", function, gaussian)
            require(
                isinstance(result, tuple) and len(result) == 3,
                f"{name} must return Moments(mean, cov, cross)",
            )
            shapes = {"mean": (width,), "cov": (width, width), "cross": (size, width)}
            names = [f"{name}, for {part}," for part in shapes]
            return list(map(returned, result, shapes.values(), names))

        mean, cov, cross = moments(np.zeros((size, size)))
        scale, wrong = gaussian.cov.max() + 1e-6, f"{name} is not exact on a linear function: its"
        require_close(mean, matrix @ gaussian.mean + offset, 1e-6, f"{wrong} mean is not A m + b")
        require_close(cross, gaussian.cov @ matrix.T, 1e-5 * scale, f"{wrong} cross is not P Aᵀ")
        expected = matrix @ gaussian.cov @ matrix.T
        require_close(cov, expected, 1e-5 * scale, f"{wrong} cov is not A P Aᵀ")
        _, cov, cross = moments(scale**-0.5 * np.eye(size))
        joint = np.block([[gaussian.cov, cross], [cross.T, cov]])
        as_covariance(
            joint + 1e-5 * scale * np.eye(size + width),
            f"the joint covariance that {name} gives for a quadratic (is a weight negative?)",
        )
        root = rng.normal(size=(size, size))
        curvature = scale**-0.5 * root @ root.T
        gained, bend = moments(curvature)[0] - mean, np.trace(curvature @ gaussian.cov)
        allowed = 1e-3 * bend + 1e-5 * np.trace(curvature) * scale + 2e-6
        require(
            min(np.abs(gained - bend).max(), np.abs(gained).max()) <= allowed,
            f"{name} has the wrong mean on a quadratic: (x − m)ᵀ C (x − m) must add tr(C P) = "
            f"{bend:.6g}, or nothing if it takes a tangent, but adds {gained[0]:.6g}. Check the "
            "weights of the mean, and that a term of second order has its ½ and all of P",
        )

    priors = gaussians(size) if size else st.integers(1, 4).flatmap(gaussians)
    for_all(examples, test, gaussian=priors, width=st.integers(1, 3), rng=generators())

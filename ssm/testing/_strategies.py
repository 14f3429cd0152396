"""Hypothesis strategies for what filters take."""

import numpy as np
from hypothesis import strategies as st

from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array, as_number, check_count


def generators() -> st.SearchStrategy[np.random.Generator]:
    """Arrays are drawn from a seed: that is quick, and gives values in general position."""
    return st.integers(0, 2**32 - 1).map(np.random.default_rng)


def _sizes(size: int | None, name: str, least: int, most: int) -> st.SearchStrategy[int]:
    if size is None:
        return st.integers(least, most)
    check_count(size, name)
    return st.just(size)


def covariances(
    size: int | None = None, *, condition: float = 1e12, singular: bool = True
) -> st.SearchStrategy[Array]:
    """Symmetric positive semi-definite matrices, whose largest eigenvalue is 0.01 to 100.

    Parameters
    ----------
    size : int, optional
        By default from 1 to 6.
    condition : float
        The largest ratio between two eigenvalues that are not zero.
    singular : bool
        Include matrices of every lower rank, down to zero.
    """
    if as_number(condition, "condition") < 1:
        raise ValueError(f"condition must be at least 1, not {condition}")

    @st.composite
    def build(draw: st.DrawFn, size: int) -> Array:
        rng, ratio = draw(generators()), condition ** draw(st.sampled_from([0, 0.1, 0.5, 1]))
        values = 10.0 ** draw(st.integers(-2, 2)) * np.geomspace(1, 1 / ratio, size)
        if singular and draw(st.booleans()):
            values[draw(st.integers(0, size - 1)) :] = 0
        rotated = draw(st.booleans())
        axes = np.linalg.qr(rng.normal(size=(size, size)))[0] if rotated else np.eye(size)
        matrix: Array = axes * rng.permutation(values) @ axes.T
        return (matrix + matrix.T) / 2

    return _sizes(size, "size", 1, 6).flatmap(build)


def gaussians(
    size: int | None = None, *, condition: float = 1e12, singular: bool = True
) -> st.SearchStrategy[Gaussian]:
    """Gaussians with means from zero to some hundreds. The arguments are as in `covariances`."""

    def build(cov: Array, scale: float, rng: np.random.Generator) -> Gaussian:
        return Gaussian(scale * rng.normal(size=len(cov)), cov)

    matrices = covariances(size, condition=condition, singular=singular)
    return st.builds(build, matrices, st.sampled_from([0.0, 1.0, 100.0]), generators())


def rotations(count: int | None = None) -> st.SearchStrategy[Array]:
    """Arrays (count, 3) of rotation vectors; some zero, some tiny, some at or near half a turn.

    Parameters
    ----------
    count : int, optional
        By default from 1 to 10.
    """

    def build(count: int, rng: np.random.Generator) -> Array:
        axes = rng.normal(size=(count, 3))
        upright = rng.random(count) < 0.2
        axes[upright] = np.eye(3)[rng.integers(3, size=upright.sum())]
        awkward = rng.choice([0.0, 1e-12, 1e-6, np.pi - 1e-6, np.pi], count)
        angles = np.where(rng.random(count) < 0.5, awkward, rng.uniform(0, np.pi, count))
        vectors: Array = axes * (angles / np.linalg.norm(axes, axis=1))[:, None]
        return vectors

    return st.builds(build, _sizes(count, "count", 1, 10), generators())


def anchors(count: int | None = None, *, dims: int = 2) -> st.SearchStrategy[Array]:
    """Arrays (count, dims) of anchors, 1 m to 1 km across; some flat, some far from the origin.

    Parameters
    ----------
    count : int, optional
        By default from dims + 1 to 10.
    dims : {1, 2, 3}
    """
    check_count(dims, "dims", 1, 3)

    @st.composite
    def build(draw: st.DrawFn, count: int) -> Array:
        places = draw(generators()).random((count, dims)) * 10.0 ** draw(st.integers(0, 3))
        if dims > 1:
            places[:, -1] *= draw(st.sampled_from([1.0, 1e-3, 0.0]))
        moved: Array = places + draw(st.sampled_from([0.0, 5e6]))
        return moved

    return _sizes(count, "count", dims + 1, 10).flatmap(build)


def readings(
    channels: int, *, steps: int | None = None, missing: bool = True, outliers: bool = True
) -> st.SearchStrategy[Array]:
    """Arrays (steps, channels) of standard normal values. Scale them, and add what is expected.

    Parameters
    ----------
    channels : int
    steps : int, optional
        By default from 1 to 20.
    missing : bool
        Make some values NaN, up to all of them.
    outliers : bool
        Make some values 10 to 10,000 times as large.
    """
    check_count(channels, "channels")

    @st.composite
    def build(draw: st.DrawFn, steps: int) -> Array:
        rng, shares = draw(generators()), st.sampled_from([0, 0.1, 0.3, 0.5, 1])
        values = rng.normal(size=(steps, channels))
        if outliers:
            values[rng.random(values.shape) < draw(shares)] *= 10.0 ** draw(st.integers(1, 4))
        if missing:
            values[rng.random(values.shape) < draw(shares)] = np.nan
        return values

    return _sizes(steps, "steps", 1, 20).flatmap(build)

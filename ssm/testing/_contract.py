"""What the checks share: running examples, and calling a method with suspicion."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ssm.core.binding.methods import call_user
from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array, check_count
from ssm.core.support.values import trusted

ROUNDING = 1e-9
"""The relative difference that rounding may make between two ways to one result."""


def label(component: Any, method: str) -> str:
    return f"{type(component).__name__}.{method}"


def require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def require_close(actual: Any, expected: Any, tolerance: Any, message: str) -> None:
    if not np.all(np.abs(np.subtract(actual, expected)) <= tolerance):
        raise AssertionError(f"{message}\ngot:\n{actual}\nexpected:\n{expected}")


@contextlib.contextmanager
def as_failures() -> Iterator[None]:
    """Whatever a filter would refuse is a failure of the check."""
    try:
        yield
    except (FilterError, ValueError) as error:
        raise AssertionError(str(error)) from error.__cause__ or error


def for_all(examples: int, test: Callable[..., None], **strategies: st.SearchStrategy[Any]) -> None:
    """Run `test` on the same examples every time, keeping nothing on disk."""
    check_count(examples, "examples")

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.fixed_dictionaries(strategies))
    def check(example: dict[str, Any]) -> None:
        with as_failures():
            test(**example)

    check()


def identical(first: Any, second: Any) -> bool:
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(identical, first, second))
    if isinstance(first, np.ndarray | list | float):
        return np.array_equal(np.asarray(first, float), np.asarray(second, float), equal_nan=True)
    return bool(first == second)


def _writable_copy(item: Any) -> Any:
    if isinstance(item, Gaussian):
        return trusted(Gaussian, mean=item.mean.copy(), cov=item.cov.copy())
    return item.copy() if isinstance(item, np.ndarray) else item


def call_twice(component: Any, method: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Return a method's result, having checked that it repeats and leaves its arguments alone."""
    name, results = label(component, method), []
    for _ in range(2):
        lent = tuple(map(_writable_copy, arguments))
        named = {key: _writable_copy(value) for key, value in keywords.items()}
        results.append(copy.deepcopy(call_user(component, method, *lent, **named)))
        require(
            identical((*lent, *named.values()), (*arguments, *keywords.values())),
            f"{name} changes its arguments; work on a copy",
        )
    require(
        identical(*results),
        f"{name} gave two answers for one input; it must not draw random numbers or keep state",
    )
    return results[0]


def require_alike(
    actual: Array, expected: Array, scale: Any, tolerance: float | None, message: str
) -> None:
    """Require two ways to one result to agree, to within `tolerance` of `scale`.

    It is None where the user has no say, and only rounding may differ.
    """
    excess = np.abs(actual - expected) - 1e-12
    if np.all(excess <= (tolerance or ROUNDING) * scale):
        return
    shares = np.nan_to_num(excess / np.maximum(scale, 1e-300), nan=np.inf)
    worst = np.unravel_index(shares.argmax(), shares.shape)
    message += (
        f"\nat {list(map(int, worst))} it gave {actual[worst]:.12g} for {expected[worst]:.12g}, "
        f"a relative difference of {shares[worst]:.1e}"
    )
    if shares[worst] < 1e-3 and tolerance is not None:
        needed = 10 ** np.ceil(np.log10(shares[worst]) + 1)
        message += f". If that is the error of a solver, pass tolerance={needed:.0e}"
    raise AssertionError(message)


def require_rowwise(name: str, together: Array, alone: Array, tolerance: float | None) -> None:
    require_alike(
        together,
        alone,
        np.abs(alone).max(axis=0),
        tolerance,
        f"{name} treats a batch differently from its rows alone; check each sum's and norm's axis",
    )

"""Monte Carlo comparison of filters on the same runs."""

import functools
import math
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ssm.core.jit.ownership import needs_python
from ssm.core.spec.parts import declared, require_methods
from ssm.core.support.checks import check_count, finite
from ssm.core.support.parallel import map_in_order, worker_count
from ssm.core.track import Track
from ssm.core.update import RobustUpdate
from ssm.filters import Filter
from ssm.study._metrics import nees, nis, precision_recall, rmse
from ssm.study._scenario import Scenario
from ssm.study._simulate import Seed, Simulation, as_seed, check_scenario, oracle, simulate

if TYPE_CHECKING:
    import pandas as pd

Method = Filter | Callable[[Simulation], Track]

# A thread's own time leaves out its waits for the others, but on Windows it ticks too coarsely.
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time
# The worst scores, and not NaN, which pandas would leave out of a median.
_FAILED = dict.fromkeys(("rmse", "position_rmse", "nees", "nis"), math.inf) | {
    "precision": 0.0,
    "recall": 0.0,
}


def compare(
    scenario: Scenario,
    filters: Mapping[str, Method | RobustUpdate],
    *,
    runs: int = 100,
    rng: Seed = 0,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    timed: bool = False,
) -> "pd.DataFrame":
    """Score filters on the same simulated runs. The table is the same for any number of workers.

    Parameters
    ----------
    scenario : Scenario
    filters : mapping of names to methods
        Each is a `Filter`; or an update, which gets the scenario's models; or a function from a
        `Simulation` to a `Track`, such as `oracle`.
    runs : int
    rng : int or numpy.random.Generator
        As in `simulate`.
    workers : int, optional
        Threads. By default all cores, or one if a part runs in Python.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Simulates and scores the runs instead.
    progress : bool, optional
        Show a bar on standard error. By default only if that is a terminal, or in a notebook.
    timed : bool
        Add the column `seconds`, the processor time of each run, which is not repeatable.

    Returns
    -------
    pandas.DataFrame
        A row for each `run` and `filter`: `rmse`, `position_rmse` if the dynamics declare a
        position, `nees` and `nis` per degree of freedom, `precision`, `recall`, `failed` and
        `error`. `nis` is NaN where the filter used no channel at all.

    Warns
    -----
    RuntimeWarning
        If runs failed. Their rows stay, with the message and the worst possible scores.
    """
    import pandas as pd
    from tqdm import tqdm

    check_scenario(scenario)
    check_count(runs, "runs")
    if not isinstance(filters, Mapping) or not filters:
        raise TypeError('filters must map names to filters, like {"mixture": MixtureUpdate()}')
    methods = {name: _as_method(scenario, name, given) for name, given in filters.items()}
    if workers is None and executor is None and not _compiled(scenario, methods):
        workers = 1
    # The chunks ignore the workers, since a user's model may round differently in another batch.
    size = max(1, min(math.ceil(runs / 8), 32, 200_000 // len(scenario.times)))
    chunks = (range(first, min(first + size, runs)) for first in range(0, runs, size))
    task = functools.partial(_score_runs, scenario, methods, as_seed(rng), timed)
    if progress is None and "ipykernel" in sys.modules:
        progress = True
    tables, failures = [], 0
    with tqdm(total=runs, unit="run", disable=None if progress is None else not progress) as bar:
        for scores in map_in_order(task, chunks, worker_count(workers, executor), executor):
            tables.append(scores)
            if failures := failures + int(scores["failed"].sum()):
                bar.set_postfix(failed=failures, refresh=False)
            bar.update(len(scores) // len(methods))
    table = pd.concat(tables, ignore_index=True)
    for name, failed in table[table["failed"]].groupby("filter", sort=False):
        first = failed.iloc[0]
        warnings.warn(
            f"{name} failed in {len(failed)} of {runs} runs, first in run {first['run']}: "
            f"{first['error']}",
            RuntimeWarning,
            stacklevel=2,
        )
    return table


def _as_method(scenario: Scenario, name: str, given: Any) -> Method:
    if isinstance(given, Filter) or (callable(given) and not isinstance(given, type)):
        method: Method = given
        return method
    require_methods(given, f"filters[{name!r}], unless a Filter or a function,", "correct")
    return Filter(scenario.dynamics, scenario.sensor, update=given)


def _compiled(scenario: Scenario, methods: dict[str, Method]) -> bool:
    """Whether every method releases the GIL, so that threads help."""
    trackers = (scenario._standard if method is oracle else method for method in methods.values())
    return all(isinstance(t, Filter) and not needs_python(t) for t in trackers)


def _score_runs(
    scenario: Scenario, methods: dict[str, Method], seed: int, timed: bool, runs: range
) -> "pd.DataFrame":
    """Only these scores outlive the call, or cross the network: no readings and no tracks."""
    import pandas as pd

    position = declared(scenario.dynamics, "position", len(scenario.initial.mean))
    simulations, rows = simulate(scenario, rng=seed, run=runs), []
    if timed:  # A filter's first run also loads its kernels and allocates.
        for method in methods.values():
            _score(method, simulations[0], position)
    for simulation in simulations:
        for name, method in methods.items():
            rows.append({"run": simulation.run, "filter": name})
            rows[-1] |= _score(method, simulation, position)
    return pd.DataFrame(rows).drop(
        columns=["position_rmse"] * (not position) + ["seconds"] * (not timed)
    )


def _score(method: Method, simulation: Simulation, position: tuple[int, ...]) -> dict[str, Any]:
    began, truth = _clock(), simulation.states
    try:
        track = simulation.track(method) if isinstance(method, Filter) else method(simulation)
        seconds = _clock() - began
        if not isinstance(track, Track):
            raise TypeError(f"a filter must return a Track, not {type(track).__name__}")
        finite(track.means, "the track's means")
        innovations = nis(track, getattr(method, "sensor", simulation.scenario.sensor))
        precision, recall = precision_recall(track, simulation.outliers)
        scores = {
            "rmse": rmse(track, truth),
            "position_rmse": rmse(track, truth, position=position or None),
            "nees": nees(track, truth).mean,
            "nis": innovations.mean if innovations.degrees.any() else math.nan,
            "precision": precision,
            "recall": recall,
        }
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        return _FAILED | {"seconds": _clock() - began, "failed": True, "error": message}
    return scores | {"seconds": seconds, "failed": False, "error": ""}

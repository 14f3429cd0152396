"""Spreading independent tasks over threads, processes or a cluster."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

from ssm.core.support.checks import check_count

Task = TypeVar("Task")
Result = TypeVar("Result")


class _Worker(threading.local):
    abandoned: threading.Event | None = None


_worker = _Worker()


def stop_if_abandoned() -> None:
    """End a worker thread's task once nobody waits for it. Only the main thread sees a Ctrl-C."""
    if _worker.abandoned and _worker.abandoned.is_set():
        raise CancelledError


def _until(abandoned: threading.Event, function: Callable[[Task], Result], task: Task) -> Result:
    _worker.abandoned = abandoned
    try:
        return function(task)
    finally:
        _worker.abandoned = None


def worker_count(workers: int | None, executor: Any = None) -> int:
    """Return `workers` if given, else the executor's threads, else the cores we may use."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    if workers is not None:
        check_count(workers, "workers")
        return workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
    return max(cores or 1, threads, getattr(executor, "_max_workers", 0))


def map_in_order(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int, executor: Any = None
) -> Iterator[Result]:
    """Yield `function(task)` in order, with few enough under way that memory stays bounded."""
    if executor is None:
        if workers == 1:
            yield from map(function, tasks)
            return
        with ThreadPoolExecutor(workers) as threads:
            yield from map_in_order(function, tasks, workers, threads)
        return
    # Dask would otherwise hash every task, to share the results of equal ones.
    options = {"pure": False} if hasattr(executor, "nthreads") else {}
    pending: deque[Any] = deque()
    abandoned = threading.Event()
    if isinstance(executor, ThreadPoolExecutor):
        function = functools.partial(_until, abandoned, function)
    try:
        for task in tasks:
            pending.append(executor.submit(function, task, **options))
            if len(pending) >= 3 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        for future in pending:
            future.cancel()

"""Compiled code that leaves a call to Python whenever it cannot vouch for the result.

Python then words the refusal, or gives the answer. It also takes the first call, to check the code.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ssm.core.errors import ModelError
from ssm.core.jit.adapter import Calling, compile_method
from ssm.core.jit.refusals import cannot_compile, differs
from ssm.core.native import Hook, Struct, call, python_hook
from ssm.core.native.guarded import plain
from ssm.core.native.hooks import _failure
from ssm.core.support.checks import Array


class _Fallback(Struct):
    in_python: Hook
    raised: bool = False


def attempting(attempt: Any) -> Any:
    """Return an entry for `attempt(model, job)`, which returns whether its results are valid."""
    attempt = plain(attempt, inline="always")  # Each level of calls is optimised anew.

    def entry(model: Any, job: Any) -> None:
        valid, model._fallback.raised = False, True
        try:  # noqa: SIM105
            valid, model._fallback.raised = attempt(model, model._job), False
        except Exception:
            pass
        if not valid:
            call(model._fallback.in_python, job)

    return entry


class Attempted(ABC):
    """A user's method, and the `hook` that does its `job`."""

    def __init__(self, model: Any, name: str, job: Struct) -> None:
        self.model, self.name, self.job = model, name, job
        self.label = f"{type(model).__name__}.{name}"
        self.hook, self._fallback = (
            python_hook(self._take_over),
            _Fallback(in_python=python_hook(self._take_over)),
        )
        self._kept: list[Any] = [self.hook.settings]  # Code that is replaced may be running.
        self._calling: Calling | None = None
        self._calls_helpers = self._checking = self._declined = False

    @abstractmethod
    def in_python(self) -> Calling:
        """Do the job, and return how to compile it."""

    @abstractmethod
    def restore(self) -> None:
        """Undo what `in_python` did to the job's inputs."""

    @abstractmethod
    def results(self) -> list[Array]:
        """Return copies of what the job has written, each array in one unit."""

    def _take_over(self) -> None:
        raised, self._fallback.raised = self._fallback.raised, False
        if raised and (error := vars(_failure).pop("error", None)):
            raise error  # It is that of a Python hook within, and may be a Ctrl-C.
        if raised and self._calls_helpers:  # From Python they may check no index.
            raise ModelError(
                f"{self.label} raised an error in compiled code, such as an index out of range; "
                "remove @compiled to see it"
            )
        if self._checking:
            self._declined = True
        elif (calling := self.in_python()) != self._calling:
            self._compile(calling)

    def _compile(self, calling: Calling) -> None:
        method, expected = getattr(self.model, self.name), self.results()
        extras = {"_fallback": self._fallback, "_job": self.job}
        code, hook = compile_method(self.model, method.__func__, calling, extras)
        if code.failure:
            raise cannot_compile(self.label, code.failure, self.model, method)
        self._calls_helpers, self._checking, self._declined = code.calls_helpers, True, False
        self.restore()
        try:
            hook.run(self.job)
        finally:
            self._checking = False
        if self._declined:
            self.restore()
            self.in_python()  # It cannot be checked on this call.
            return
        for found, wanted in zip(self.results(), expected, strict=True):
            limit = 1e-5 * np.abs(wanted).max(initial=0.0) + 1e-12
            if found.shape != wanted.shape:
                raise differs(self.label, found.size, wanted.size)
            if (wrong := ~(np.abs(found - wanted) <= limit)).any():
                raise differs(self.label, found[wrong][0], wanted[wrong][0])
        self._kept.append(hook)
        self._calling, self.hook.code, self.hook.settings = calling, hook.code, hook.settings

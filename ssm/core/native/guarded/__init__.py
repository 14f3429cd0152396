"""numba for a user's code, which, unlike a kernel, must not be trusted to stay in range."""

from ssm.core.native.guarded.pipeline import calls_helpers, guarded, plain

__all__ = ["calls_helpers", "guarded", "plain"]

"""What can go wrong with a step, or with a file."""


class FilterError(RuntimeError):
    """A step could not be completed. A stream that raises this keeps its previous state."""

    __module__ = "ssm"


class ModelError(FilterError):
    """A component raised, or returned something unusable. Its own exception is the cause."""

    __module__ = "ssm"


class LogError(ValueError):
    """A file is wrong or ambiguous. The message gives the file, line, cause and remedy."""

    __module__ = "ssm.logs"


def refusal(source: str, line: object, cause: str, remedy: str) -> LogError:
    """Word an error. `line` is None where no one line is at fault."""
    place = source if line is None else f"{source}, line {line}"
    return LogError(f"{place}: {cause}. {remedy}.")


def unwritable(name: str, error: OSError) -> LogError:
    cause = f"cannot be written ({error.strerror or error})"
    return refusal(name, None, cause, "Check the folder, its permissions and the free space")

"""Making sure, before any work is done, that writing its results will destroy nothing."""

import os
import stat
import sys
from collections.abc import Iterable
from typing import IO, Any

from ssm.core.errors import refusal
from ssm.core.support.files import Source, anchors_beside, name_of, path_of


def check_outputs(outputs: Iterable[Source | None], inputs: Iterable[Source | None]) -> None:
    """Refuse outputs that cannot be written, or would overwrite an input or each other.

    None is ignored, and "-" is the standard stream. An anchors.csv beside an input is an input.
    """
    sources = [source for source in inputs if source is not None]
    sources += [path for path in map(anchors_beside, sources) if path]
    taken = {_identity(source, sys.stdin): f"the input {name_of(source)}" for source in sources}
    for output in outputs:
        if output is None:
            continue
        name, identity = output_name(output), _identity(output, sys.stdout)
        if identity is not None and identity in taken:
            cause = f"this output is the same file as {taken[identity]}"
            raise refusal(name, None, cause, "Choose another name for it")
        taken[identity] = f"the output {name}"
        if (path := path_of(output)) is not None and (obstacle := _obstacle(path)):
            raise refusal(name, None, obstacle, "Name a file in a folder that you can write to")


def output_name(output: Source) -> str:
    return "standard output" if output == "-" else name_of(output)


def _identity(file: Any, standard: IO[str]) -> object:
    """Return what all names of a file share, or None for pipes and devices, which lose nothing."""
    path = path_of(file)
    try:
        status = os.stat((standard if file == "-" else file).fileno() if path is None else path)
    except (OSError, ValueError, AttributeError):
        return None if path is None else os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _obstacle(path: str) -> str | None:
    if os.path.isdir(path) or not os.path.basename(path):
        return "this output is a folder"
    if os.path.exists(path):
        if not os.access(path, os.W_OK):
            return "this output is read-only"
        if not os.path.isfile(path):
            return None
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        return f"the folder {folder} does not exist"
    return None if os.access(folder, os.W_OK | os.X_OK) else f"the folder {folder} is read-only"

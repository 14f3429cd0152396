"""What lets frozen attrs classes hold arrays: comparing, hashing, printing and pickling."""

from typing import Any

import attrs
import numpy as np

FORMAT = 3
"""Version of the pickled state of every built-in object."""


class Value:
    """Pickles the constructor's fields with a version, and fills in fields added since."""

    def __getstate__(self) -> dict[str, Any]:
        derived = {field.name for field in attrs.fields(type(self)) if not field.init}  # type: ignore[arg-type]
        fields = {name: value for name, value in vars(self).items() if name not in derived}
        return {"format": FORMAT, "fields": fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, type(self))
        vars(self).update(state["fields"])
        for field in attrs.fields(type(self)):  # type: ignore[arg-type]
            if field.name not in vars(self):
                default = field.default
                value = getattr(default, "factory", lambda d=default: d)()
                vars(self)[field.name] = field.converter(value) if field.converter else value
            elif isinstance(array := vars(self)[field.name], np.ndarray):
                # A view, since a shallow copy shares its arrays with the original.
                view = vars(self)[field.name] = array.view()
                view.flags.writeable = False


def check_format(state: dict[str, Any], kind: type) -> None:
    if state["format"] > FORMAT:
        raise ValueError(
            f"this {kind.__name__} was saved in format {state['format']} by a newer robust-ssm; "
            f"upgrade to open it (this one reads up to format {FORMAT})"
        )


def trusted(kind: type[Any], **fields: Any) -> Any:
    """Build a value from the filter's own output, which needs no second validation."""
    value = object.__new__(kind)
    vars(value).update(fields)
    return value


def contents(value: Any) -> Any:
    """Return a hashable stand-in by which arrays, and mappings of them, are compared."""
    if isinstance(value, dict):
        return tuple((name, contents(item)) for name, item in value.items())
    if getattr(value, "ndim", 0) == 1 and value.dtype.kind in "mMO":  # Dates.
        return tuple(value)
    return (value.shape, (value + 0.0).tobytes()) if isinstance(value, np.ndarray) else value

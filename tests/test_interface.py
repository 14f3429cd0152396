"""The public interface is frozen: a line of interface.txt may be added, but never taken away.

A signature may gain optional arguments. After such a change, python -m tests.test_interface
rewrites the file. A release leaves a copy of it in samples, which is never rewritten.
"""

import ast
import importlib
import inspect
import pickle
from pathlib import Path

import attrs
import pytest

from ssm.cli import main

PINNED = Path(__file__).with_name("interface.txt")
RELEASED = sorted(PINNED.with_name("samples").glob("interface-*.txt"))
PACKAGES = ["", ".filters", ".models", ".sensors", ".study", ".logs", ".plot", ".testing"]
RESULTS = {"Innovation", "Log", "LogClock", "LogTrack", "Truth", "Fit", "Simulation"}
RESULTS |= {"Calibration", "Constants", "Mistake", "Imu", "Odometry"}
"""The library makes these and programs only read them, so their constructors are not pinned."""


def spelled(function):
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return text.replace("=NOTHING", "=...")


def members(kind):
    names = {name for base in kind.__mro__ if "ssm" in base.__module__ for name in vars(base)}
    names |= set(attrs.fields_dict(kind) if attrs.has(kind) else ())
    for name in sorted(name for name in names if not name.startswith("_")):
        member = inspect.getattr_static(kind, name, None)
        yield name + (spelled(member) if inspect.isfunction(member) else "")


def interface():
    for package in (importlib.import_module(f"ssm{name}") for name in PACKAGES):
        for name in sorted(package.__all__):
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path + ("" if name in RESULTS or name.endswith("Error") else spelled(value))
            if inspect.isclass(value):
                yield from (f"{path}.{member}" for member in members(value))
    for name, command in sorted(main.commands.items()):
        for parameter in command.params:
            choices = "|".join(getattr(parameter.type, "choices", ()))
            yield " ".join(
                ["ssm", name, *parameter.opts, *parameter.secondary_opts, choices]
            ).strip()


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text(encoding="utf-8").splitlines()


def by_name(lines):
    """Map each name to its parameters, and each flag or choice to none."""
    found = {}
    for line in lines:
        name, bracket, rest = line.partition("(")
        if line.startswith("ssm "):
            words = line.replace("|", " ").split()
            found |= {" ".join([*words[:3], word]): {} for word in words[2:]}
        else:
            found[name] = parameters_of(bracket + rest) if bracket else {}
    return found


def parameters_of(signature):
    """Map each parameter to its place, if it has one, and its default."""
    given = ast.parse(f"def f{signature}: ...").body[0].args
    placed = given.posonlyargs + given.args
    defaults = [None] * (len(placed) - len(given.defaults)) + given.defaults + given.kw_defaults
    places = [*range(len(placed)), *[None] * len(given.kwonlyargs)]
    rows = zip(placed + given.kwonlyargs, places, defaults, strict=True)
    return {each.arg: (place, default and ast.unparse(default)) for each, place, default in rows}


def broken(old, new):
    """Return the names that are gone, or to which an old call might mean something else."""
    old, new = by_name(old), by_name(new)

    def serves(was, now):
        kept = all(
            name in now and place in (None, now[name][0]) and default in (None, now[name][1])
            for name, (place, default) in was.items()
        )
        return kept and all(now[name][1] for name in now.keys() - was.keys())

    return [name for name in old if name not in new or not serves(old[name], new[name])]


def test_every_call_that_a_release_took_still_binds():
    assert RELEASED
    for path in RELEASED:
        assert broken(path.read_text(encoding="utf-8").splitlines(), interface()) == []


@pytest.mark.parametrize("new", ["g(a, b=1)", "f(a)", "f(a, b=2)", "f(a, c=0, b=1)", "f(a, b)"])
def test_a_break_is_noticed(new):
    assert broken(["f(a, b=1)"], [new]) == ["f"]
    assert broken(["f(a, b=1)"], ["f(a, b=1, *, c)"]) == ["f"]
    assert broken(["f(a, b=1)"], ["f(a=0, b=1, *, c=None)"]) == []


@pytest.mark.parametrize("package", PACKAGES)
def test_public_names_report_and_pickle_under_their_public_module(package):
    """An object's pickle names its class as the class's own does."""
    module, top = importlib.import_module(f"ssm{package}"), importlib.import_module("ssm")
    for name in module.__all__:
        value = getattr(module, name)
        home = "ssm" if name in top.__all__ and getattr(top, name) is value else module.__name__
        assert pickle.dumps(value, 0).startswith(f"c{home}\n{name}\n".encode())
        assert value.__module__ == home and pickle.loads(pickle.dumps(value)) is value


def test_the_reference_names_all_that_is_public():
    docs = Path(__file__).parents[1] / "docs"
    reference, command = ((docs / name).read_text("utf-8") for name in ("api.md", "command.md"))
    names = [name for p in PACKAGES for name in importlib.import_module(f"ssm{p}").__all__]
    assert [name for name in names if f"`{name}" not in reference] == []
    flags = [p.opts[0] for each in main.commands.values() for p in each.params if "-" in p.opts[0]]
    assert [flag for flag in flags if f"`{flag}" not in command] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")

"""Which package may import which, and what importing costs."""

import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import ssm

ROOT = Path(__file__).resolve().parents[1]
LIBRARY = {"core", "models", "sensors", "filters"}
TOOLS = LIBRARY | {"study", "logs", "testing", "plot"}
# The packages beside ssm import their own modules relatively, or type checkers would lose them.
ALLOWED = {
    "ssm/core": {"core"},
    "models": {"core"},
    "sensors": {"core"},
    "filters": {"core", "models"},
    **{f"ssm/{name}": TOOLS for name in TOOLS - LIBRARY},
    "ssm/cli": TOOLS | {"cli"},
}
BESIDE = ("filters", "models", "sensors")


def imported_by(folder):
    """Yield the parts, after "ssm", of each of our names that a package imports absolutely."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.level:
                depth = len(path.relative_to(ROOT / folder).parts)
                assert folder in BESIDE and node.level <= depth, f"{path}: import absolutely"
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *parts in (name.split(".") for name in names):
                assert top not in BESIDE, f"{path}: only ssm is installed at top level"
                if top == "ssm" and parts:
                    yield home_of(parts[0]), *parts[1:]


def home_of(name):
    if name not in ssm.__all__:
        return name
    return "filters" if name in ("Filter", "Stream") else "core"


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_a_package_imports_only_those_below_it(folder):
    ours = {path[0] for path in imported_by(folder)}
    assert ours and ours <= ALLOWED[folder]


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_a_package_is_an_ordinary_user_of_the_others(folder):
    others = [path for path in imported_by(folder) if path[0] not in ("core", Path(folder).name)]
    assert not [".".join(path) for path in others if any(part[0] == "_" for part in path)]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ("ssm",) * (parts[0] != "ssm") + parts


def imports_of(path, modules):
    """Yield each of our modules that a file imports: at the top, in a function, or for types."""
    own = module_name(path)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = own[: -node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            names = [(*base, alias.name) for alias in node.names]
        for name in (name for name in names if name[0] == "ssm" and len(name) > 1):
            name = ("ssm", home_of(name[1])) if name[1] in ssm.__all__ else name
            starts = (name[:end] for end in range(len(name), 0, -1))
            yield next(s for start in starts for s in (start, (*start, "__init__")) if s in modules)


def circles(imports):
    """Return each set of neighbours, be they modules or folders, that import one another.

    An import counts between the two things that hold its ends, in the folder where they part.
    """
    reach = defaultdict(set)
    for source, target in imports:
        if source != target:
            end = 1 + next(
                i for i, (a, b) in enumerate(zip(source, target, strict=False)) if a != b
            )
            reach[".".join(source[:end])].add(".".join(target[:end]))
    for middle in list(reach):
        for reached in reach.values():
            if middle in reached:
                reached |= reach[middle]
    return {frozenset(b for b in reach[a] if a in reach.get(b, ())) for a in reach if a in reach[a]}


def test_no_two_folders_or_modules_import_each_other():
    paths = [path for top in ("ssm", *BESIDE) for path in (ROOT / top).rglob("*.py")]
    modules = set(map(module_name, paths))
    found = circles((module_name(path), to) for path in paths for to in imports_of(path, modules))
    assert sorted(map(sorted, found)) == []


def test_a_circle_is_noticed():
    def of(*pairs):
        return circles([tuple(tuple(end.split(".")) for end in pair) for pair in pairs])

    assert of(("p.a", "p.b"), ("p.b", "p.c"), ("p.a", "p.c")) == set()
    assert of(("p.a", "p.b"), ("p.b", "p.c"), ("p.c", "p.a")) == {frozenset(["p.a", "p.b", "p.c"])}
    assert of(("p.x.a", "p.y.b"), ("p.y.c", "p.x.d")) == {frozenset(["p.x", "p.y"])}
    assert of(("p.__init__", "p.a"), ("p.a", "p.__init__")) == {frozenset(["p.__init__", "p.a"])}


@pytest.mark.parametrize(
    ("statement", "unloaded"),
    [
        ("import ssm.cli", {"numpy", "numba", "attrs", "pandas"}),
        (
            "import ssm.filters, ssm.sensors",
            {"pandas", "click", "tqdm", "matplotlib", "hypothesis"},
        ),
        ("import ssm.logs", {"pandas", "scipy.linalg", "scipy.special", "matplotlib"}),
    ],
)
def test_libraries_load_only_when_used(statement, unloaded):
    program = f"import sys; {statement}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "ssm" in loaded and not unloaded & set(loaded)

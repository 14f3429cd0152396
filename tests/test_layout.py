"""Which package may import which, and what importing costs."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LIBRARY = {"core", "models", "sensors", "filters"}
TOOLS = LIBRARY | {"study", "logs", "testing", "plot"}
ALLOWED = {
    "ssm/core": {"core"},
    "models": {"core", "models"},
    "sensors": {"core", "sensors"},
    "filters": {"core", "models", "filters"},
    **{f"ssm/{name}": TOOLS for name in TOOLS - LIBRARY},
    "ssm/cli": TOOLS | {"cli"},
}


def imported_by(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", sorted(ALLOWED))
def test_a_package_imports_only_those_below_it(folder):
    ours = {name.split(".")[1] for name in imported_by(folder) if name.startswith("ssm.")}
    assert ours and ours <= ALLOWED[folder]


@pytest.mark.parametrize("package", sorted(TOOLS - LIBRARY | {"cli"}))
def test_the_tools_are_ordinary_users_of_the_library(package):
    paths = [name.split(".") for name in imported_by(f"ssm/{package}") if name.startswith("ssm.")]
    others = [path for path in paths if path[1] not in ("core", package)]
    assert not [".".join(path) for path in others if any(part[0] == "_" for part in path)]


def test_no_folder_is_crowded():
    sources = (path for folder in ALLOWED for path in (ROOT / folder).rglob("*.py"))
    counts = Counter(path.parent for path in sources)
    assert not {folder: count for folder, count in counts.items() if count > 16}


@pytest.mark.parametrize(
    ("statement", "unloaded"),
    [
        ("import ssm.cli", {"numpy", "numba", "attrs", "pandas"}),
        (
            "import ssm.filters, ssm.sensors",
            {"pandas", "click", "tqdm", "matplotlib", "hypothesis"},
        ),
    ],
)
def test_libraries_load_only_when_used(statement, unloaded):
    program = f"import sys; {statement}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "ssm" in loaded and not unloaded & set(loaded)

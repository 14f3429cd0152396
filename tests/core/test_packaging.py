"""What the sdist, the wheel and an editable install hold."""

import importlib.metadata
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BESIDE = ("filters", "models", "sensors")
FOLDERS = ("ssm", *BESIDE, "tests", "docs", ".build")


def files_in(root, *folders):
    paths = (path for folder in folders for path in (root / folder).rglob("*"))
    kept = (path for path in paths if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(root).as_posix() for path in kept}


def python(folder, program):
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().splitlines()[-1]


def build(source, kind):
    program = f"import sys; sys.path[0] = '.build'; import backend; print(backend.{kind}('dist'))"
    return source / "dist" / python(source, program)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The sdist of a checkout with a new package in it, unpacked."""
    pytest.importorskip("setuptools", minversion="70.1")
    checkout = tmp_path_factory.mktemp("checkout")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, checkout)
    (checkout / "filters" / "_new").mkdir()
    (checkout / "filters" / "_new" / "__init__.py").touch()
    with tarfile.open(build(checkout, "build_sdist")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(checkout / "unpacked")
    return next((checkout / "unpacked").iterdir())


def test_the_sdist_holds_all_that_the_tests_need(unpacked):
    assert files_in(unpacked, *FOLDERS) == files_in(ROOT, *FOLDERS) | {"filters/_new/__init__.py"}


def test_the_wheel_holds_the_sources_under_ssm_and_nothing_else(unpacked):
    (unpacked / "build" / "lib" / "ssm").mkdir(parents=True, exist_ok=True)
    (unpacked / "build" / "lib" / "ssm" / "deleted.py").touch()
    with zipfile.ZipFile(build(unpacked, "build_wheel")) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    inside = {name for name in files_in(unpacked, "ssm") if not name.endswith(".pyi")}
    assert packed == inside | {f"ssm/{name}" for name in files_in(unpacked, *BESIDE)}


def test_an_editable_install_runs_the_checkout(unpacked, tmp_path):
    (tmp_path / "ssm" / "__pycache__" / "kernels-0").mkdir(parents=True)  # As 1.0.0 leaves it.
    with zipfile.ZipFile(build(unpacked, "build_editable")) as wheel:
        wheel.extractall(tmp_path)
    (metadata,) = tmp_path.glob("*.dist-info")
    assert {path.name for path in tmp_path.iterdir()} == {"ssm", metadata.name}
    recorded = set(map(str, importlib.metadata.Distribution.at(metadata).files))
    assert recorded == files_in(tmp_path, ".")
    assert {"ssm/py.typed", "ssm/__init__.pyi", "ssm/models/__init__.py"} <= recorded
    origin = python(tmp_path, "import ssm.cli; print(ssm.cli.__file__)")
    assert Path(origin).is_relative_to(unpacked.resolve())
    program = "import importlib.util as u; print(u.find_spec('ssm.models').origin)"
    assert Path(python(tmp_path, program)) == unpacked.resolve() / "models" / "__init__.py"

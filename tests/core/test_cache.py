"""The disk cache of kernels."""

import errno
import logging
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from ssm.core.native import Entry, cache
from ssm.core.native.fingerprint import _parts, fingerprint
from ssm.core.native.subroutine import signature_of
from ssm.sensors import Range

ROOT = Path(__file__).resolve().parents[2]
KEY, OTHER = "a" * 32, "b" * 32
SOURCE = """
from ssm.core.native import Hook, Struct, kernel

GAIN, UNUSED = 2.0, 1.0

class Inner(Struct):
    first: float = 3.0
    second: float = 4.0

class Job(Struct):
    inner: Inner
    result: float = 0.0

@kernel
def scaled(value: float) -> float:
    return GAIN * value + 1.0

@kernel
def aside(value: float) -> float:
    return value - 7.0

def work(settings: Struct, job: Job) -> None:
    job.result = scaled(job.inner.first)
"""


def defined(source=SOURCE):
    scope = {"__name__": __name__}
    exec(source, scope)
    return scope


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The chosen folder, with those that stand in for it under `tmp_path` too."""
    defined()["Hook"].nothing().run(defined()["Inner"]())  # What calls a hook is loaded first.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "chosen" / "robust-ssm"


@pytest.fixture
def run(folder, caplog):
    """Run the kernel as a new process would. Return its answer, and whether it compiled."""

    def run(source=SOURCE):
        scope = defined(source)
        caplog.clear()
        with caplog.at_level(logging.INFO, "ssm.compile"):
            entry, job = Entry(scope["work"]), scope["Job"](inner=scope["Inner"]())
            scope["Hook"].to(entry).run(job)
        return job.result, "compiling" in caplog.text

    return run


def refuse_writes(monkeypatch, under, code, allowed=0):
    """Permissions do not bind root, so the failure is made here."""
    write = Path.write_bytes

    def refusing(path, data):
        if not path.is_relative_to(under) or len(data) <= allowed:
            return write(path, data)
        if code == errno.ENOSPC:
            write(path, data[:allowed])
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", refusing)


def test_a_damaged_file_is_replaced(run, folder):
    assert [run(), run()] == [(7, True), (7, False)]
    (path,) = folder.iterdir()
    data = path.read_bytes()
    flipped = bytearray(data)
    flipped[len(data) // 2] ^= 1
    for damaged in (b"", data[:20], data[:-1], bytes(len(data)), b"garbage" * 99, flipped):
        path.write_bytes(damaged)
        assert cache.read(path.stem) is None
    assert [run(), run()] == [(7, True), (7, False)]
    cache.write(path.stem, b"intact, but no kernel")
    assert run() == (7, True)


def test_a_file_under_another_name_is_not_used(folder):
    cache.write(KEY, b"code")
    (folder / f"{KEY}.kernel").rename(folder / f"{OTHER}.kernel")
    (folder / f"{KEY}.kernel").mkdir()
    cache.write(KEY, b"code")
    assert cache.read(OTHER) is None and cache.read(KEY) is None


@pytest.mark.parametrize("allowed", [0, 100])
def test_a_full_disk_stops_nothing_and_is_left_clean(run, tmp_path, monkeypatch, allowed):
    refuse_writes(monkeypatch, tmp_path, errno.ENOSPC, allowed)
    assert run() == (7, True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_read_only_folder_is_read_and_the_next_one_written(folder, tmp_path, monkeypatch):
    cache.write(KEY, b"old")
    refuse_writes(monkeypatch, folder, errno.EROFS)
    cache.write(OTHER, b"new")
    assert (cache.read(KEY), cache.read(OTHER)) == (b"old", b"new")
    assert (tmp_path / "home" / "robust-ssm" / f"{OTHER}.kernel").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="every Windows account has a cache folder")
def test_with_no_home_only_a_private_folder_will_do(folder, tmp_path):
    for name in ("chosen", "home"):
        (tmp_path / name).touch()
    cache.write(KEY, b"code")
    assert cache.read(KEY) == b"code"
    next(tmp_path.glob("robust-ssm-*")).chmod(0o777)
    assert cache.read(KEY) is None


def test_writers_and_readers_may_overlap(folder):
    def churn(letter):
        cache.write(KEY, letter * 100_000)
        return cache.read(KEY)

    with ThreadPoolExecutor(4) as threads:
        seen = set(threads.map(churn, [b"x", b"y"] * 50))
    assert seen - {None} <= {b"x" * 100_000, b"y" * 100_000}
    assert [path.name for path in folder.iterdir()] == [f"{KEY}.kernel"]


def test_only_what_is_unused_is_deleted(folder, monkeypatch):
    def aged(name, days):
        (folder / name).touch()
        os.utime(folder / name, (time.time() - days * cache.DAY,) * 2)
        return folder / name

    cache.write(KEY, b"code")
    used, stale, foreign = (aged(name, 40) for name in (f"{KEY}.kernel", f"{OTHER}.kernel", "x"))
    week, today = aged(f"{'c' * 32}.kernel", 7), aged(f"{'d' * 32}.kernel", 0.5)
    cache.read(KEY)
    cache.write("e" * 32, b"code")
    assert [path.exists() for path in (used, stale, foreign, week)] == [True, False, True, True]
    monkeypatch.setattr(cache, "KEPT_BYTES", 10)
    cache.write("e" * 32, b"code")
    assert [path.exists() for path in (used, today, week)] == [True, True, False]


def test_paths_are_short_enough_for_windows(run, folder):
    run()
    assert max(len(str(path.relative_to(folder.parent))) for path in folder.rglob("*")) < 60


def key_of(source):
    work = defined(source)["work"]
    return fingerprint(work, signature_of(work), {})


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("2.0, 1.0", "2.5, 1.0", True),
        ("2.0, 1.0", "2, 1.0", True),
        ("value + 1.0", "value - 1.0", True),
        ("value + 1.0", "value + 1.5", True),
        ("scaled(value: float)", "scaled(value: int)", True),
        ("    first:", "    zeroth: int = 0\n    first:", True),
        ("inner.first", "inner.second", True),
        ("2.0, 1.0", "2.0, 5.0", False),
        ("7.0", "8.0", False),
        ("\nGAIN", "\n# A comment.\nGAIN", False),
    ],
)
def test_a_kernel_is_known_by_all_it_depends_on_and_no_more(old, new, matters):
    assert old in SOURCE and (key_of(SOURCE.replace(old, new)) != key_of(SOURCE)) == matters


def test_two_versions_share_a_folder(run):
    edited = SOURCE.replace("2.0, 1.0", "3.0, 1.0")
    assert [run(), run(edited)] == [(7, True), (10, True)]
    assert [run(), run(edited)] == [(7, False), (10, False)]


def test_another_process_finds_the_kernels():
    program = (
        "import logging; logging.basicConfig(level='INFO'); from ssm.sensors import Range;"
        "print(Range([[3, 4]], 1.0).measure([[0, 0, 0, 0]]).item())"
    )
    Range([[3, 4]], 1.0).measure([[0, 0, 0, 0]])
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("5.0\n", "")


def test_running_without_the_compiler_is_refused(run, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT is set.*Unset it"):
        run()


def test_no_kernel_is_named_after_an_address():
    """It would compile anew in every process. A field named like a global object can cause it."""
    import ssm.core.continuous
    import ssm.filters
    import ssm.sensors  # noqa: F401

    ours = [module for name, module in sys.modules.items() if name.startswith("ssm.")]
    entries = {v for module in ours for v in vars(module).values() if isinstance(v, Entry)}
    parts = {entry._function: repr(list(_parts(entry._function, {}))) for entry in entries}
    assert len(parts) > 30
    assert [function.__name__ for function, text in parts.items() if " at 0x" in text] == []

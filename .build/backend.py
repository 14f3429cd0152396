"""setuptools, with an editable install that type checkers can read.

`filters`, `models` and `sensors` lie beside `ssm` in a checkout and inside it once installed. Only
an import hook could say so at run time, and no type checker runs hooks. So an editable install is
an ordinary one whose `ssm/__init__.py` hands over to the checkout. Python never reads the other
files; type checkers do.
"""

import base64
import hashlib
import shutil
import zipfile
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import (  # noqa: F401
    build_sdist,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
    prepare_metadata_for_build_wheel,
)

HAND_OVER = """\
# An editable install: this puts the checkout's package in its own place.
import importlib.util
import sys

_spec = importlib.util.spec_from_file_location(__name__, {path!r})
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
"""
NOTICE = b"# A copy for type checkers, which never runs. Edit the file in the checkout.\n"

get_requires_for_build_editable = get_requires_for_build_wheel
prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel


def build_wheel(wheel_directory, config_settings=None, metadata_directory=None):
    # setuptools would pack all that earlier builds left there, deleted modules included.
    shutil.rmtree(Path("build", "lib"), ignore_errors=True)
    return build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)


def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    name = build_wheel(wheel_directory, config_settings, metadata_directory)
    with zipfile.ZipFile(Path(wheel_directory, name)) as wheel:
        files = {
            path: (NOTICE if path.endswith(".py") else b"") + wheel.read(path)
            for path in wheel.namelist()
        }
    files["ssm/__init__.pyi"] = files["ssm/__init__.py"]
    checkout = Path("ssm", "__init__.py").resolve()
    files["ssm/__init__.py"] = HAND_OVER.format(path=str(checkout)).encode()
    record = next(path for path in files if path.endswith(".dist-info/RECORD"))
    del files[record]
    lines = [f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items()]
    files[record] = "".join([*lines, f"{record},,\n"]).encode()
    with zipfile.ZipFile(Path(wheel_directory, name), "w") as wheel:
        for path, data in files.items():
            wheel.writestr(path, data)
    return name


def _digest(data):
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()

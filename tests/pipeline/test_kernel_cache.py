import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bms_service import jit

CALLER = """
from bms_service.callee import inner
from bms_service.jit import kernel
@kernel
def outer():
    return inner()
"""
CALLEE = "from bms_service.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
RUN = "from bms_service.caller import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "bms_service"
    package.mkdir()
    shutil.copy(Path(jit.__file__), package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    return package


def run(package, cache):
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "CACHE_DIRECTORY", "XDG_CACHE_HOME"), str(cache))
    return subprocess.check_output(
        [sys.executable, "-B", "-c", RUN], cwd=package.parent, env=os.environ | folders, text=True
    ).split()


def test_the_cache_follows_a_callee_and_survives_damage(package, tmp_path):
    cache = tmp_path / "cache"
    assert run(package, cache) == ["1", "0"]
    assert run(package, cache) == ["1", "1"]
    (package / "callee.py").write_text(CALLEE.format(2))
    assert run(package, cache) == ["2", "0"]
    for file in cache.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    assert run(package, cache) == ["2", "0"]
    assert run(package, cache) == ["2", "1"]


def test_kernels_run_with_no_writable_cache(package):
    assert run(package, package / "caller.py" / "not-a-folder") == ["1", "0"]

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from bms_service import jit
from bms_service.jit import cache, kernel

CALLER = """
from bms_service.callee import inner
from bms_service.jit import kernel
@kernel
def outer():
    return inner(1) + inner(2) + {}
"""
CALLEE = "from bms_service.jit import kernel\n@kernel\ndef inner(n):\n    return {} * n\n"
RUN = """
from numba.core import event
from bms_service.caller import outer
with event.install_recorder("numba:compile") as seen:
    result = outer()
print(result, *(each.data["dispatcher"].__name__ for _, each in seen.buffer if each.is_start))
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "bms_service"
    shutil.copytree(Path(jit.__file__).parent, package / "jit")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER.format(0))
    (package / "callee.py").write_text(CALLEE.format(1))
    return package


def run(package, folder, first=""):
    """The result, and then the kernels that had to be compiled."""
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "CACHE_DIRECTORY", "XDG_CACHE_HOME"), str(folder))
    return subprocess.check_output(
        [sys.executable, "-B", "-c", first + RUN],
        cwd=package.parent,
        env=os.environ | folders,
        text=True,
        stderr=subprocess.STDOUT,
    ).strip()


def test_only_what_changed_or_is_damaged_is_compiled_again(package, tmp_path):
    folder = tmp_path / "cache"
    assert run(package, folder) == "3 outer inner"
    assert run(package, folder) == "3"
    (package / "caller.py").write_text(CALLER.format(100))
    assert run(package, folder) == "103 outer"
    (package / "callee.py").write_text(CALLEE.format(2))
    assert run(package, folder) == "106 outer inner"
    for file in folder.glob("*/*"):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.write_bytes(data)
    assert run(package, folder) == "106 outer inner"


def test_kernels_run_with_no_writable_cache(package):
    assert run(package, package / "caller.py" / "not-a-folder") == "3 outer inner"


RENAME = """
from numba.core import codegen
for kind in vars(codegen).values():
    for method in vars(kind).values() if isinstance(kind, type) else ():
        if code := getattr(method, "__code__", None):
            names = tuple(name + "_new" * (name == "{}") for name in code.co_names)
            method.__code__ = code.replace(co_names=names)
"""


@pytest.mark.parametrize(
    ("other_numba", "cause"),
    [
        ("import numba; numba.__version__ = '9.0'", "not a tested version"),
        (RENAME.format("_linking_libraries"), "has no _linking_libraries"),
    ],
    ids=["another version", "a private part is renamed"],
)
def test_with_another_numba_its_own_cache_serves(package, tmp_path, other_numba, cause):
    warning, result = run(package, tmp_path, other_numba).split("\n")
    assert cause in warning
    assert result.startswith("3 outer")
    assert run(package, tmp_path, other_numba) == f"{warning}\n3"
    (package / "callee.py").write_text(CALLEE.format(2))
    assert run(package, tmp_path, other_numba).startswith(f"{warning}\n6 outer")


def test_the_installed_numba_is_a_tested_one():
    assert jit.compile_lazily.__module__ == "bms_service.jit.numba_internals"


def test_a_callee_can_raise_and_print(capsys):
    @kernel
    def check(values):
        if values[0] < 0:
            raise ValueError("negative")

    @kernel
    def show(values):
        print(values[0])

    @kernel
    def both(values):
        check(values)
        show(values)

    both(np.ones(1))
    assert capsys.readouterr().out == "1.0\n"
    with pytest.raises(ValueError, match="negative"):
        both(-np.ones(1))


def test_pruning_takes_only_our_own_long_unused_folders(tmp_path, monkeypatch):
    module, long_ago_s = "bms_service.cell.circuit", time.time() - (cache.UNUSED_DAYS + 1) * 86400

    def folder(name, file="kernel", used_s=long_ago_s, read_s=long_ago_s):
        (tmp_path / name).mkdir()
        (tmp_path / name / file).touch()
        os.utime(tmp_path / name / file, (read_s, long_ago_s))
        os.utime(tmp_path / name, (used_s, used_s))
        return name

    folder(f"{module}-{'0' * 16}")
    folder("1" * 16, "kernel.nbc")
    kept = {
        folder(cache.identity(module)),
        folder(f"{module}-{'2' * 16}", used_s=time.time()),
        folder("3" * 16, "kernel.nbc", read_s=time.time()),
        folder("4" * 16, "photo.jpg"),
        folder("another-program"),
    }
    monkeypatch.setattr(cache, "_folders", lambda: ([tmp_path], tmp_path))
    cache.save("bms_service.records", "name", b"data")
    assert {path.name for path in tmp_path.iterdir()} == {
        *kept,
        cache.identity("bms_service.records"),
    }
    assert cache.load("bms_service.records", "name") == b"data"


@pytest.mark.parametrize("fault", ["open to all", "in an open folder", "another user's"])
def test_no_kernel_is_loaded_that_a_lesser_user_could_have_written(package, tmp_path, fault):
    folder = tmp_path / "parent" / "cache"
    assert run(package, folder) == "3 outer inner"
    if fault != "another user's":
        (folder if fault == "open to all" else folder.parent).chmod(0o777)
    elif os.geteuid() == 0:
        os.chown(folder, 12345, 12345)
    else:
        pytest.skip("only root distrusts other users")
    output = run(package, folder)
    assert "another user can write" in output and output.endswith("3 outer inner")

import asyncio
import logging
import os
import pickle
import subprocess
import sys

import pytest

from bms_service.errors import UserError
from bms_service.jit import kernel
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime import compiling
from tests.runtime.daemon.support import SETTINGS, new_pipeline


class Uncompiled:
    """A pipeline whose one kernel is in no cache."""

    def __init__(self):
        self.kernel = kernel(lambda: 1)

    def prepare(self, settings):
        if settings.profile == "wrong":
            raise UserError("no such profile")
        self.kernel()


def test_loading_compiles_nothing_but_checks_every_setting():
    pipeline = Uncompiled()
    assert not compiling.load_kernels(pipeline, [SETTINGS])
    assert not pipeline.kernel.signatures
    with pytest.raises(UserError):
        compiling.load_kernels(pipeline, [SETTINGS, CellSettings(profile="wrong")])


def test_what_the_child_did_not_store_is_compiled_here(caplog):
    new_pipeline().prepare(SETTINGS)  # So that the child is quick.
    pipeline = Uncompiled()
    with caplog.at_level(logging.INFO):
        asyncio.run(compiling.compile_kernels(pipeline, [SETTINGS]))
    assert pipeline.kernel.signatures
    assert [record.levelname for record in caplog.records] == ["INFO"]


def test_the_child_ends_with_its_parents_pipe(tmp_path):
    child = subprocess.run(
        [sys.executable, "-m", compiling.__name__, "--settings-on-stdin"],
        input=pickle.dumps([SETTINGS]),
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
    )
    assert (child.returncode, child.stderr) == (1, b"")
    assert not list(tmp_path.glob("*/step_batch-*"))

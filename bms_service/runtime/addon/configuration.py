"""The add-on's bms.toml: written by `bms init` from the options, until its owner edits it."""

import asyncio
import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from bms_service.atomic import write_atomically
from bms_service.errors import UserError
from bms_service.runtime.addon.supervisor import Options, Supervisor

_OPTION_FLAG = re.compile(r"--(profile|capacity-ah|cells-in-series|invert-current)")
_LOGIN = re.compile(r"^(broker|username|password_file|#home_assistant) = .*\n", re.M)
_NOTE = "# Without a broker here, the add-on's own is used.\n"


class Written(BaseModel):
    """What the add-on last wrote, and from what."""

    version: Literal[1] = 1
    flags: list[str]
    text: str
    report: str


class ConfigurationFile:
    def __init__(self, supervisor: Supervisor) -> None:
        self.path = supervisor.config / "bms.toml"
        self._record = supervisor.data / "init.json"

    def report(self, options: Options) -> str | None:
        """What to tell the owner of the file, or None if it must be written first."""
        if not self.path.exists():
            return None
        written = None
        with contextlib.suppress(OSError, ValidationError):
            written = Written.model_validate_json(self._record.read_bytes())
        if written is None or self.path.read_bytes() != written.text.encode():
            return (
                "bms.toml has been edited, so it is used as it is, and the options for the battery "
                "do not apply. To start afresh, delete it and restart the add-on."
            )
        return written.report if written.flags == options.init_flags() else None

    async def write(self, options: Options, login: Mapping[str, str], *more_flags: str) -> str:
        """Listens for a while, and gives its report. If it fails, the old file is left alone."""
        with tempfile.TemporaryDirectory() as folder:
            said = await _init(Path(folder), login, *options.init_flags(), *more_flags)
            text = (Path(folder) / "bms.toml").read_text(encoding="utf-8")
        # The Supervisor may change the login, so it is asked for at each start.
        text = _LOGIN.sub("", text).replace("[mqtt]\n", f"[mqtt]\n{_NOTE}", 1)
        report = re.sub(
            r"(?m)^(Wrote|Start the service|The (broker's )?password) .*", "", said
        ).strip()
        written = Written(flags=options.init_flags(), text=text, report=report)
        write_atomically(self.path, text.encode())
        write_atomically(self._record, written.model_dump_json().encode())
        return report


async def _init(folder: Path, login: Mapping[str, str], *flags: str) -> str:
    environment = {f"BMS_MQTT__{key.upper()}": value for key, value in login.items()}
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "bms_service", "init", *flags),
        cwd=folder,
        env=os.environ | environment | {"PYTHONUTF8": "1"},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        said, complaint = (_as_options(text.decode()) for text in await child.communicate())
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise UserError(f"{complaint.rpartition('error: ')[2].strip()}\n{said}".strip())
    return said


def _as_options(text: str) -> str:
    return _OPTION_FLAG.sub(lambda flag: f"the option {flag[1].replace('-', '_')}", text)

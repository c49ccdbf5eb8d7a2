"""What Home Assistant's Supervisor gives an add-on: folders, options and a broker's login."""

import os
from pathlib import Path
from typing import NamedTuple

import aiohttp
from pydantic import BaseModel, ValidationError

from bms_service.errors import UserError


class Options(BaseModel):
    """As in deploy/addon/config.yaml."""

    profile: str = "auto"
    capacity_ah: float | None = None
    cells_in_series: int | None = None
    invert_current: bool = False
    notify_urls: list[str] = []
    victron: bool = False
    broker: str | None = None

    def init_flags(self) -> list[str]:
        given = self.model_dump(include={"profile", "capacity_ah", "cells_in_series"})
        flags = [
            f"--{k.replace('_', '-')}={v}" for k, v in given.items() if v not in (None, "auto")
        ]
        return flags + ["--invert-current"] * self.invert_current


class Supervisor(NamedTuple):
    url: str = "http://supervisor"
    address: str = "172.30.32.2"
    """Where its ingress requests come from. It has checked the user's login."""
    ingress: tuple[str, int] = ("0.0.0.0", 9780)
    data: Path = Path("/data")
    config: Path = Path("/config")

    def options(self) -> Options:
        try:
            return Options.model_validate_json((self.data / "options.json").read_bytes())
        except (OSError, ValidationError):
            raise UserError("the options cannot be read. Save them again, and restart") from None

    async def broker(self) -> dict[str, str]:
        """The keys of `[mqtt]` that reach Home Assistant's own broker."""
        headers = {"Authorization": f"Bearer {os.environ.get('SUPERVISOR_TOKEN', '')}"}
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=30)) as session,
                session.get(f"{self.url}/services/mqtt", headers=headers) as answer,
            ):
                answer.raise_for_status()
                found = (await answer.json())["data"]
            url = f"{'mqtts' if found.get('ssl') else 'mqtt'}://{found['host']}:{found['port']}"
        except (aiohttp.ClientError, TimeoutError, KeyError, ValueError):
            raise UserError(
                "Home Assistant offers no broker. Install and start the Mosquitto broker add-on, "
                "or name another in the option broker"
            ) from None
        return {"broker": url} | {k: found[k] for k in ("username", "password") if found.get(k)}

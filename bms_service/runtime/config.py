"""The configuration: one TOML file, overridden by the environment and then by flags."""

import difflib
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError, ValidationInfo, field_validator

from bms_service.errors import UserError
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.fleet.settings import FleetSettings
from bms_service.runtime.mqtt.settings import STRICT, Address, MqttSettings
from bms_service.runtime.notify.settings import NotifySettings
from bms_service.telemetry.roster import DEFAULT_MAX_CELLS, check_name
from bms_service.telemetry.sources.settings import Source
from bms_service.toml_file import read_toml

_PATHS = ("state_dir", "password_file", "ca_file", "cert_file", "key_file", "broker_cert_file")


class PackSettings(CellSettings):
    """Settings for all the cells of one pack, and for single cells of it."""

    cells: dict[str, CellSettings] = Field(default_factory=dict)


class BankSettings(BaseModel):
    """Packs in parallel."""

    model_config = STRICT

    packs: tuple[str, ...] = Field(min_length=1)


class Config(BaseModel):
    """Everything that a user can set."""

    model_config = STRICT

    http: Address = Address("127.0.0.1", 9780)
    state_dir: Path | None = None
    """None leaves it to `default_state_dir`."""
    max_cells: int = Field(DEFAULT_MAX_CELLS, ge=1, le=1_000_000)
    journal_mb: float = Field(256, ge=1)
    mqtt: MqttSettings = MqttSettings()
    fleet: FleetSettings = FleetSettings()
    notify: NotifySettings = NotifySettings()
    cell: CellSettings = CellSettings()
    packs: dict[str, PackSettings] = {}
    banks: dict[str, BankSettings] = {}
    sources: tuple[Source, ...] = ()

    @field_validator("banks")
    @classmethod
    def _check_banks(
        cls, banks: dict[str, BankSettings], info: ValidationInfo
    ) -> dict[str, BankSettings]:
        for name, bank in banks.items():
            for each in (name, *bank.packs):
                check_name(each)
            if name in info.data.get("packs", ()) or name in bank.packs:
                raise ValueError(
                    f"{name!r} names both a bank and a pack, which would share a topic: rename "
                    "the bank, and give cell settings in [cell] or in the table of each pack"
                )
            if nested := sorted(banks.keys() & bank.packs):
                raise ValueError(f"{name!r} lists the bank {nested[0]!r}: list its packs instead")
            if len(set(bank.packs)) < len(bank.packs):
                raise ValueError(f"{name!r} lists a pack twice: list each once")
        return banks

    @property
    def bank_packs(self) -> dict[str, tuple[str, ...]]:
        return {name: bank.packs for name, bank in self.banks.items()}

    def settings_for(self, pack: str, cell: str) -> CellSettings:
        """The defaults, overridden by the pack's table and then by the cell's."""
        table = self.packs.get(pack)
        if table is None:
            return self.cell
        return _overlay(self.cell, table, table.cells.get(cell))

    def every_setting(self) -> list[CellSettings]:
        """Each distinct set of settings that a cell can get, the defaults first."""
        named = [(pack, cell) for pack, table in self.packs.items() for cell in ("", *table.cells)]
        return list(dict.fromkeys([self.cell, *(self.settings_for(*name) for name in named)]))


def default_state_dir() -> Path:
    """systemd's state directory, else the user's."""
    if folders := os.environ.get("STATE_DIRECTORY"):
        return Path(folders.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "bms-service"


def load_config(path: Path | str | None = None, **flags: Any) -> Config:
    """Read and check the configuration.

    A flag is named as its key, whether that is at the top (`http`, `state_dir`), in `[mqtt]`
    (`broker`), in `[fleet]` (`kafka`) or in `[cell]` (`profile`). None is a flag not given.
    """
    tables = _read(Path(path)) if path else {}
    origins: dict[tuple[str, ...], str] = {}
    overrides = [
        (tuple(name[4:].lower().split("__")), value, name)
        for name, value in sorted(os.environ.items())
        if name.startswith("BMS_") and ("__" in name or name[4:].lower() in Config.model_fields)
    ] + [
        (_key_of(name), value, f"--{name.replace('_', '-')}")
        for name, value in flags.items()
        if value is not None
    ]
    for key, value, origin in overrides:
        table = functools.reduce(_subtable, key[:-1], tables)
        table[key[-1]] = value
        origins[key] = origin
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        raise UserError(_explain(error, origins, path)) from None


def _overlay(settings: CellSettings, *tables: CellSettings | None) -> CellSettings:
    given = {
        key: getattr(table, key)
        for table in tables
        if table is not None
        for key in table.model_fields_set - {"cells"}
    }
    return settings.model_copy(update=given)


def _key_of(flag: str) -> tuple[str, ...]:
    if flag in Config.model_fields:
        return (flag,)
    if flag in FleetSettings.model_fields:
        return ("fleet", flag)
    return ("mqtt" if flag in MqttSettings.model_fields else "cell", flag)


def _subtable(table: dict[str, Any], name: str) -> dict[str, Any]:
    # The environment has no lower case, so it matches a pack's or cell's name in any case.
    name = next((key for key in table if key.lower() == name), name)
    found = table.setdefault(name, {})
    if not isinstance(found, dict):
        raise UserError(f"configuration: `{name}` is not a table, so no key can be set in it")
    return found


def _read(path: Path) -> dict[str, Any]:
    try:
        tables = read_toml(path)
    except OSError as error:
        raise UserError(f"cannot read the configuration {path}: {error.strerror}") from None
    _anchor(tables, path.absolute().parent)
    return tables


def _anchor(table: dict[str, Any], folder: Path) -> None:
    """Make the file's relative paths relative to its own folder."""
    for key, value in table.items():
        if isinstance(value, dict):
            _anchor(value, folder)
        elif isinstance(value, str) and (
            key in _PATHS or (key == "profile" and ("." in value or "/" in value))
        ):
            table[key] = str(folder / os.path.expanduser(value))


def _explain(
    error: ValidationError, origins: Mapping[tuple[str, ...], str], path: Path | str | None
) -> str:
    """Name each bad key and where it was set. Values are left out: one may be a password."""
    lines = []
    for problem in error.errors()[:5]:
        key = tuple(map(str, problem["loc"]))
        reason = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            hint = (
                " (a bank takes only `packs`)" if key[:-2] == ("banks",) else _suggestion(key[-1])
            )
            reason = f"unknown key{hint}"
        where = f"{path or 'configuration'}: {'.'.join(key)}"
        lines.append(f"{origins.get(key, where)}: {reason}")
    return "; ".join(lines)


def _suggestion(key: str) -> str:
    places: dict[str, type[BaseModel]] = {
        "at the top": Config,
        "in [mqtt]": MqttSettings,
        "in [cell]": CellSettings,
        "in [[sources]]": Source,
        "in [fleet]": FleetSettings,
        "in [notify]": NotifySettings,
    }
    known = {
        name: place for place, model in reversed(places.items()) for name in model.model_fields
    }
    close = difflib.get_close_matches(key.lower(), known, n=1)
    return f" (did you mean `{close[0]}`, {known[close[0]]}?)" if close else ""

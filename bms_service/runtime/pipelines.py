"""Making the pipeline that a configuration describes."""

from typing import Any

from pydantic import ValidationError

from bms_service.errors import UserError
from bms_service.pipeline.core import Pipeline
from bms_service.runtime.config import Config
from bms_service.storage.recovery import Recipe
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster


def new_pipeline(config: Config, roster: Roster | None = None) -> Pipeline:
    roster = Roster(config.max_cells) if roster is None else roster
    return Pipeline(config.settings_for, roster, Rejections(), banks=config.bank_packs, ledger=True)


def recipe_of(config: Config) -> Recipe:
    """What the journal notes of the configuration. It holds no secret."""
    settings = config.model_dump(
        mode="json", include={"cell", "packs", "banks"}, exclude_unset=True
    )
    return Recipe({"cell": {}} | settings, _rebuild)


def config_of(settings: Any) -> Config:
    """The configuration that a journal has noted."""
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise UserError(error.errors()[0]["msg"]) from None


def _rebuild(settings: Any, roster: Roster) -> Pipeline:
    config = config_of(settings)
    pipeline = new_pipeline(config, roster)
    for each in config.every_setting():
        pipeline.prepare(each)
    return pipeline

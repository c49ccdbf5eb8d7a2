"""The `[notify]` table."""

from typing import Literal

from pydantic import BaseModel, SecretStr, field_validator

from bms_service.runtime.mqtt.settings import STRICT


class NotifySettings(BaseModel):
    """Where alarms are sent, and which."""

    model_config = STRICT

    urls: tuple[SecretStr, ...] = ()
    """Apprise URLs. They hold tokens, so they are never logged or stored."""
    severity: Literal["info", "warning", "critical"] = "warning"

    @field_validator("urls", mode="before")
    @classmethod
    def _split(cls, urls: object) -> object:
        """The environment has no lists."""
        return urls.split() if isinstance(urls, str) else urls

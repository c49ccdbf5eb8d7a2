"""The `[fleet]` table."""

from typing import Any

from pydantic import BaseModel, Field, field_validator

from bms_service.runtime.mqtt.settings import STRICT


class FleetSettings(BaseModel):
    """Where Kafka is, and what the fleet is called there."""

    model_config = STRICT

    kafka: str | None = None
    """Bootstrap servers: `HOST:PORT`, separated by commas."""
    name: str = Field("bms", pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,63}$")
    """Starts the name of each topic and consumer group."""
    partitions: int = Field(32, ge=1, le=10_000)
    """Of a topic that does not exist yet. It is the most workers that can share the load."""
    return_estimates: bool = False
    """The bridge publishes the workers' estimates and events on MQTT."""
    client: dict[str, Any] = Field(default_factory=dict, repr=False)
    """librdkafka's settings, such as those for TLS and SASL."""

    @field_validator("client")
    @classmethod
    def _flatten(cls, table: dict[str, Any]) -> dict[str, Any]:
        """TOML makes tables of dotted keys, and the environment can spell a dot only as `_`."""
        flat = {}
        for key, value in table.items():
            inner = cls._flatten(value) if isinstance(value, dict) else {"": value}
            for rest, leaf in inner.items():
                flat[f"{key}.{rest}".rstrip(".").replace("_", ".")] = leaf
        return flat

    @property
    def samples_topic(self) -> str:
        return f"{self.name}-samples"

    @property
    def estimates_topic(self) -> str:
        return f"{self.name}-estimates"

    @property
    def workers_group(self) -> str:
        return f"{self.name}-workers"

    @property
    def changelog_topic(self) -> str:
        """The engine makes and names it."""
        return f"changelog__{self.workers_group}--{self.samples_topic}--default"

"""The batteries' history, kept in the state directory."""

from pathlib import Path

from bms_service.pipeline.core import Pipeline


class History:
    def __init__(self, pipeline: Pipeline, folder: Path | None = None) -> None:
        self._pipeline, self._folder = pipeline, folder

    def save(self) -> None:
        """Write what is new."""

"""Samples as Kafka records: the key is the pack, and the value is versioned JSON."""

from collections.abc import Iterator
from typing import Annotated, Any, TypeAlias

import numpy as np
import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import SAMPLE, Samples

VERSION = 1
MAX_SAMPLES = 1024  # Far below Kafka's megabyte, even with the longest names.

Row: TypeAlias = tuple[
    str, Annotated[int, Field(ge=0, lt=2**32)], float, float, float, float, float | None
]
"""cell, flags, time_s, arrival_s, voltage_v, current_a, temperature_c."""


class _Value(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: int
    samples: list[Row] = Field(max_length=MAX_SAMPLES)


NO_SAMPLES = orjson.dumps({"version": VERSION, "samples": []})


def encode(samples: Samples, roster: Roster) -> Iterator[tuple[str, bytes]]:
    """(pack, value) pairs, which keep each pack's samples in order."""
    packs: dict[str, list[tuple[Any, ...]]] = {}
    for row in samples.tolist():
        pack, cell = roster.names[row[0]]
        packs.setdefault(pack, []).append((cell, *row[1:]))
    for pack, rows in packs.items():
        for start in range(0, len(rows), MAX_SAMPLES):
            value = {"version": VERSION, "samples": rows[start : start + MAX_SAMPLES]}
            yield pack, orjson.dumps(value)


def parse(key: bytes | None, value: bytes | None) -> tuple[str, list[Row]]:
    """The pack and its rows. Raises `Refused` for a record that the bridge cannot have written."""
    try:
        record = _Value.model_validate_json(value or b"")
        pack = (key or b"").decode()
    except (ValidationError, UnicodeError):
        raise Refused("malformed", f"{key!r:.60}: {value!r:.100}") from None
    if record.version != VERSION:
        raise Refused("malformed", f"record version {record.version}: upgrade the workers")
    if not pack:
        raise Refused("bad_name", "a record with no key")
    return pack, record.samples


def as_samples(rows: list[tuple[Any, ...]]) -> Samples:
    """Rows whose cells are numbered. A temperature of None becomes NaN."""
    return np.array(rows, SAMPLE)

"""What the readers give."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.telemetry.samples import Samples

# For a table that names neither. They do not follow the file's name, so that stored state and
# the configuration hold from one file to the next.
DEFAULT_PACK = "pack"
DEFAULT_CELL = "1"

BATCH_SAMPLES = 8192  # Enough to hide the cost of a call, and few enough to stay in the cache.


class Batch(NamedTuple):
    samples: Samples
    soc_ref: NDArray[np.float64] | None
    """One for each sample, if the table has the column."""


class Message(NamedTuple):
    """One recorded MQTT message, with the arguments of `Decoder.feed`."""

    topic: str
    payload: bytes
    arrival_s: float
    """NaN if the recording has no times and no period was given."""
    flags: int = 0

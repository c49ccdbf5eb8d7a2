"""Where decoded samples gather until a driver takes them."""

import struct

import numpy as np

from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import SAMPLE, Samples

pack_sample = struct.Struct("=iIddddd").pack
"""The bytes of one `SAMPLE`, from its fields in order. Far quicker than filling an array's row."""


class Sink:
    def __init__(self, roster: Roster, rejections: Rejections) -> None:
        self.roster = roster
        self.rejections = rejections
        self.rows = bytearray()

    def refuse(self, refusal: Refused, where: str) -> None:
        self.rejections.add(refusal.reason, f"{where[:100]}: {refusal}")

    def take(self) -> Samples:
        rows, self.rows = self.rows, bytearray()
        return np.frombuffer(rows, SAMPLE)

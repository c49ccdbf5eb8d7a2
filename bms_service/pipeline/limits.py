"""A cell's settings as numbers that kernels can read."""

import math

import numpy as np

from bms_service.cell.profile import Chemistry
from bms_service.jit import Record
from bms_service.pipeline.settings import CellSettings
from bms_service.records import Struct

REFERENCE_FULL_V = 4.2  # The guard's thresholds are stated for such a cell.
POSSIBLE_OF_EMPTY = 0.2  # Lower is a sensor that lost its lead.
POSSIBLE_OF_FULL = 1.3
POSSIBLE_C = 50.0  # Above an engine start.
POSSIBLE_A = 1e5  # Where the capacity is unknown.
# Chargers and cheap sensors both err by about 1 %. Lead-acid is charged at up to 14.8 V.
OVER_VOLTAGE_MARGIN = 1.015
LEAD_OVER_VOLTAGE_MARGIN = 1.04
LEAD_COLD_CHARGE_PER_K = 0.0021  # Chargers add up to 5 mV a kelvin to each 2.4 V.
UNDER_VOLTAGE_MARGIN = 0.99
# Graphite plates with lithium below freezing. These have none, and their makers allow less.
MIN_CHARGE_TEMPERATURE_C = {"lead-acid": -math.inf, "lto": -30.0, "sodium-ion": -10.0}


class Limits(Struct):
    capacity_ah: float
    per_capacity: float
    basis: float  # Changes with the rating and the curve.
    cells_in_series: float
    per_cell: float  # From the sensor's voltage to one cell's...
    voltage_scale: float  # ...and to that of a 4.2 V cell.
    possible_low_v: float  # At the sensor.
    possible_high_v: float
    possible_a: float
    under_voltage_v: float  # Of one cell.
    over_voltage_v: float
    equalise_v: float  # The same for some hours; 0 for none.
    cold_charge_v_per_k: float  # Added to that below 25 C.
    min_temperature_c: float
    max_temperature_c: float
    min_charge_temperature_c: float
    max_discharge_a: float
    max_charge_a: float
    low_soc: float
    low_soh: float
    reserve_soc: float
    has_capacity: bool
    in_string: bool


def build_limits(
    settings: CellSettings,
    model: Record,
    chemistry: Chemistry,
    equalise_v: float,
    *,
    has_capacity: bool,
) -> Record:
    capacity_ah, empty_v, full_v = model["capacity_ah"], model["empty_v"], model["full_v"]
    cells, lead_acid = settings.cells_in_series, chemistry == "lead-acid"
    rated_a = max(settings.max_discharge_a or 0, settings.max_charge_a or 0)
    values = {
        "capacity_ah": capacity_ah,
        "per_capacity": 1 / capacity_ah,
        "basis": capacity_ah * float(model["ocv_v"].sum()),
        "cells_in_series": cells,
        "per_cell": 1 / cells,
        "voltage_scale": REFERENCE_FULL_V / (cells * full_v),
        "possible_low_v": POSSIBLE_OF_EMPTY * cells * empty_v,
        "possible_high_v": POSSIBLE_OF_FULL * cells * full_v,
        "possible_a": max(POSSIBLE_C * capacity_ah, 2 * rated_a) if has_capacity else POSSIBLE_A,
        "under_voltage_v": UNDER_VOLTAGE_MARGIN * empty_v,
        "over_voltage_v": (LEAD_OVER_VOLTAGE_MARGIN if lead_acid else OVER_VOLTAGE_MARGIN) * full_v,
        "equalise_v": OVER_VOLTAGE_MARGIN * equalise_v,
        "cold_charge_v_per_k": LEAD_COLD_CHARGE_PER_K * full_v if lead_acid else 0.0,
        "min_temperature_c": settings.min_temperature_c,
        "max_temperature_c": settings.max_temperature_c,
        "min_charge_temperature_c": MIN_CHARGE_TEMPERATURE_C.get(chemistry, 0.0),
        "max_discharge_a": settings.max_discharge_a or math.inf,
        "max_charge_a": settings.max_charge_a or math.inf,
        "low_soc": settings.low_soc,
        "low_soh": settings.low_soh,
        "reserve_soc": settings.reserve_soc,
        "has_capacity": has_capacity,
        "in_string": settings.in_string,
    }
    limits = np.zeros(1, Limits.dtype)[0]
    for name, value in values.items():
        limits[name] = value
    return limits

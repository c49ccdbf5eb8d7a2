"""A cell's settings as numbers that kernels can read."""

import math

import numpy as np

from bms_service.cell.profile import Chemistry
from bms_service.jit import Record
from bms_service.pipeline.settings import CellSettings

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

LIMITS = np.dtype(
    [
        ("capacity_ah", "f8"),
        ("per_capacity", "f8"),
        ("basis", "f8"),  # Changes with the rating and the curve.
        ("cells_in_series", "f8"),
        ("per_cell", "f8"),  # From the sensor's voltage to one cell's...
        ("voltage_scale", "f8"),  # ...and to that of a 4.2 V cell.
        ("possible_low_v", "f8"),  # At the sensor.
        ("possible_high_v", "f8"),
        ("possible_a", "f8"),
        ("under_voltage_v", "f8"),  # Of one cell.
        ("over_voltage_v", "f8"),
        ("cold_charge_v_per_k", "f8"),  # Added to that below 25 C.
        ("min_temperature_c", "f8"),
        ("max_temperature_c", "f8"),
        ("min_charge_temperature_c", "f8"),
        ("max_discharge_a", "f8"),
        ("max_charge_a", "f8"),
        ("low_soc", "f8"),
        ("low_soh", "f8"),
        ("reserve_soc", "f8"),
        ("has_capacity", "?"),
        ("in_string", "?"),
    ],
    align=True,
)


def build_limits(
    settings: CellSettings, model: Record, chemistry: Chemistry, *, has_capacity: bool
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
    limits = np.zeros(1, LIMITS)[0]
    for name, value in values.items():
        limits[name] = value
    return limits

"""A profile laid out for the kernels: one record of fixed size, on even grids of SoC."""

import numpy as np

from bms_service.cell.profile import MAX_TEMPERATURES, Profile
from bms_service.errors import UserError
from bms_service.jit import Record

PAIRS = 3
ZERO_C_K = 273.15
REFERENCE_K = ZERO_C_K + 25
TAPER_C = {"lfp": 0.2, "lead-acid": 0.025}
"""A cell that takes more current than this is not yet full. For other chemistries it is 0.1."""
CHARGED_V = {"lfp": 3.41, "lead-acid": 14.05, "lto": 2.62}
"""Past the top knee: chargers that stop anywhere above this fill the cell."""
LOW_CHARGER = 0.988
"""Chargers and cheap sensors err by this much."""
STOP_V = {"lfp": 3.5, "lead-acid": np.inf}
"""Strong sun lifts LFP on its plateau nearly this far, and lead-acid is never full untapered."""
FLOAT_SHARE = 0.35
"""Lead-acid floats above this share of the way from its full OCV to its charge voltage."""

MODEL = np.dtype(
    [
        ("capacity_ah", "f8"),  # Rated.
        ("empty_v", "f8"),
        ("full_v", "f8"),
        ("full_soc", "f8"),  # Where a charge to full_v ends: below 1 if that voltage is low.
        ("charged_v", "f8"),  # A taper at this voltage, or above, is a full charge.
        ("taper_c", "f8"),
        ("stop_v", "f8"),  # A charge that ends at this voltage needs no taper.
        ("float_v", "f8"),  # Only a charger holds a cell above this. Infinite for lithium.
        ("tau_s", "f8", (PAIRS,)),
        ("memo_dt_s", "f8"),  # For `circuit.decays`. NaN at first.
        ("memo_decay", "f8", (PAIRS,)),
        ("activation_k", "f8"),
        ("resistance_sigma", "f8"),
        ("ocv_error_span", "f8"),
        ("hysteresis_span", "f8"),
        ("temperatures", "i8"),  # How many of temperature_c are in use.
        ("temperature_c", "f8", (MAX_TEMPERATURES,)),
        ("ocv_v", "f4", (201,)),
        ("ocv_sigma_v", "f4", (101,)),
        ("residual_v", "f4", (101,)),
        ("hysteresis_v", "f4", (101,)),
        ("charging_v", "f4", (101,)),
        # By temperature, SoC and resistor, with the Arrhenius factor divided out.
        ("resistance_ohm", "f4", (MAX_TEMPERATURES, 21, 1 + PAIRS)),
    ],
    align=True,
)


def build_model(
    profile: Profile,
    capacity_ah: float | None = None,
    empty_v: float | None = None,
    full_v: float | None = None,
) -> Record:
    """Size a profile to one cell. With no capacity from either, the model is of a 1 Ah cell."""
    model = np.zeros(1, MODEL)[0]
    model["capacity_ah"] = capacity_ah or profile.capacity_ah or 1.0
    model["empty_v"] = empty_v or profile.empty_v
    model["full_v"] = full_v or profile.full_v
    if model["empty_v"] >= model["full_v"]:
        raise UserError(
            f"the cut-off of {model['empty_v']:g} V is not below the charge voltage of "
            f"{model['full_v']:g} V. Check --empty-v, --full-v and --cells-in-series"
        )
    model["charged_v"] = min(
        LOW_CHARGER * model["full_v"], CHARGED_V.get(profile.chemistry, np.inf)
    )
    model["stop_v"] = max(LOW_CHARGER * model["full_v"], STOP_V.get(profile.chemistry, 0.0))
    model["taper_c"] = TAPER_C.get(profile.chemistry, 0.1)
    model["ocv_error_span"] = profile.ocv_error_span
    model["hysteresis_span"] = profile.hysteresis_span

    curves = profile.curves
    for name, curve in curves:
        if curve and name != "soc":
            model[name] = np.interp(np.linspace(0, 1, len(model[name])), curves.soc, curve)
    float_v = curves.ocv_v[-1] + FLOAT_SHARE * (profile.full_v - curves.ocv_v[-1])
    model["float_v"] = float_v if profile.chemistry == "lead-acid" else np.inf
    lowered = model["full_v"] < profile.full_v
    model["full_soc"] = np.interp(model["full_v"], curves.ocv_v, curves.soc) if lowered else 1.0

    resistance = profile.resistance
    model["tau_s"], model["memo_dt_s"] = resistance.tau_s, np.nan
    model["activation_k"] = resistance.activation_k
    model["resistance_sigma"] = resistance.sigma
    model["temperatures"] = len(resistance.temperature_c)
    grid = np.linspace(0, 1, model["resistance_ohm"].shape[1])
    for row, temperature_c in enumerate(resistance.temperature_c):
        model["temperature_c"][row] = temperature_c
        factor = np.exp(
            resistance.activation_k * (1 / (temperature_c + ZERO_C_K) - 1 / REFERENCE_K)
        )
        for resistor, table in enumerate(resistance.tables):
            ohm_ah = np.interp(grid, resistance.soc, table[row])
            model["resistance_ohm"][row, :, resistor] = ohm_ah / factor / model["capacity_ah"]
    return model

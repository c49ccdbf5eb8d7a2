"""Solve a profile's H-infinity gain table.

`python -m bms_service.calibration.hinf_table` writes the built-in ones to gain_tables/.
"""

import math
import sys

import numpy as np
import tomli_w

from bms_service.atomic import write_atomically
from bms_service.cell.circuit import lookup, ocv_slope, resistances
from bms_service.cell.gain_table import SHIPPED, profile_hash
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, Profile, load_profile
from bms_service.cell.stored_gains import ROWS, GainTable
from bms_service.errors import UserError
from bms_service.estimators.others.hinf import DROP_SIGMA, SLOPE_REACH

LOAD_C = 0.5  # A usual load, at which the sigma of the resistances becomes a voltage.


def with_gains(profile: Profile) -> Profile:
    """The profile with a table that is solved for it as it now stands."""
    return profile.model_copy(update={"gains": solve_table(profile)})


def solve_table(profile: Profile) -> GainTable:
    from bms_service.calibration.hinf_lmi import Circuit, RowSolver

    model = build_model(profile, capacity_ah=1.0)
    temperatures_c = profile.resistance.temperature_c

    def circuit(soc: float, temperature_c: float) -> Circuit:
        ohm_ah = np.array(resistances(model, soc, temperature_c))
        sigma_v = math.hypot(lookup(model["ocv_sigma_v"], soc), lookup(model["residual_v"], soc))
        sigma_v += DROP_SIGMA * profile.resistance.sigma * LOAD_C * ohm_ah.sum()
        return Circuit(ocv_slope(model, soc, SLOPE_REACH), ohm_ah, sigma_v)

    solver = RowSolver(model["tau_s"], len(temperatures_c))
    rows = []
    for soc in np.linspace(0, 1, ROWS):
        row = solver.solve([circuit(soc, temperature_c) for temperature_c in temperatures_c])
        if row is None:
            raise UserError(
                f"no H-infinity gain was found for the profile {profile.name!r} at SoC {soc:.3f}. "
                "Check its OCV and resistances there, and that resistances are in ohm Ah"
            )
        rows.append(row)
    soc, rc1, rc2, rc3 = np.array([row.gains for row in rows]).round(4).T.tolist()
    norm = [round(row.norm, 6) for row in rows]
    return GainTable(profile_hash=profile_hash(profile), bound=max(norm), norm=norm,
                     soc=soc, rc1=rc1, rc2=rc2, rc3=rc3)  # fmt: skip


def refresh_shipped() -> None:
    for name in sys.argv[1:] or CHEMISTRIES:
        table, path = solve_table(load_profile(name)), SHIPPED / f"{name}.toml"
        write_atomically(path, tomli_w.dumps(table.model_dump()).encode())
        print(f"{path}: bound {table.bound:.3f}")


if __name__ == "__main__":
    refresh_shipped()

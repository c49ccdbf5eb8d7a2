"""Read what version 1 of a pack's state knew of a cell."""

import math
from typing import Any

import numpy as np

from bms_service.cell.circuit import resistances
from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile, load_profile
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.prior import KNOT_SOC, step_soc
from bms_service.jit import Record
from bms_service.pipeline.setups import unpack_profile
from bms_service.pipeline.state.archive import Parts, records_of

# Version 1 could be wrong by far more than it said, most of all on LFP. So its figures stand, but
# are held no more firmly than this.
SOC_SIGMA, FLAT_SOC_SIGMA, CAPACITY_SIGMA, OFFSET_SIGMA_C = 0.02, 0.1, 0.05, 0.004
EKF_SOC_SIGMA = 0.005


def learned_profile(entry: dict[str, Any], parts: Parts) -> Profile | None:
    return unpack_profile(bytes(parts[entry["learned"]])) if entry.get("learned") else None


def learned(entry: dict[str, Any], parts: Parts) -> Record:
    cell, slow, health = (
        records_of(parts, part)[entry["rows"][part]] for part in ("cell", "capacity", "health")
    )
    belief, ageing, rated_ah = cell["belief"], cell["ageing"], entry["setup"]["capacity_ah"]
    chemistry, profile = entry["setup"]["chemistry"], learned_profile(entry, parts)
    values: dict[str, Any] = {
        "discharged_ah": ageing["cycles"] * rated_ah,
        "usual_load_a": health["usual"]["rate"] * rated_ah,
        "cycles_left": ageing["cycles_left"],
        "deliverable_ah": ageing["soh"] * rated_ah,
        "deliverable_low_ah": ageing["soh_low"] * rated_ah,
        "deliverable_high_ah": ageing["soh_high"] * rated_ah,
        "anchored": profile is not None or slow["capacity"]["topped"],
    }
    if cell["guard"]["clock"]["count"]:
        # The plain EKF would jump by points on a looser start, as it lacks its RC currents.
        least = EKF_SOC_SIGMA if entry["setup"]["estimator"] == "ekf" else SOC_SIGMA
        least = FLAT_SOC_SIGMA if chemistry == "lfp" else least
        values |= {"soc": belief["soc"], "soc_sigma": max(belief["soc_sigma"], least)}
    if belief["offset_known"]:
        sigma_a = math.hypot(
            OFFSET_SIGMA_C * rated_ah, belief["offset_a"] / 2 * (chemistry == "lfp")
        )
        values |= {"offset_a": belief["offset_a"], "offset_sigma_a": sigma_a}
    if ageing["soh"] > 0 and health["history"]["first_soh"] > 0:
        values["retention"] = ageing["soh"] / health["history"]["first_soh"]

    measured = bool(ageing["capacity_ah"] > 0)
    if measured or profile:
        capacity_ah = ageing["capacity_ah" if measured else "counting_capacity_ah"]
        values |= {"capacity_ah": capacity_ah, "capacity_measured": measured}
        values["capacity_sigma_ah"] = CAPACITY_SIGMA * capacity_ah
    if profile:
        values |= {"curve_learned": True}
        for name in "ocv_v", "ocv_sigma_v":
            values[name] = np.interp(KNOT_SOC, profile.curves.soc, getattr(profile.curves, name))
        values["step_ah"] = (1 - step_soc(profile)) * values["capacity_ah"] * (chemistry == "lfp")
    # Its scale was on the profile in use, and a file's own tables are not in the state.
    if profile is None and entry["setup"]["configured"] == chemistry:
        profile = load_profile(chemistry)
    if profile and belief["resistance_known"]:
        ohms = belief["resistance_scale"] * np.array(
            resistances(build_model(profile, rated_ah), 0.5, 25.0)
        )
        values |= {"fast_ohm": ohms[:2].sum(), "slow_ohm": ohms[2:].sum()}
    values["resistance_growth"] = ageing["resistance_growth_ratio"]

    record = np.zeros(1, Learned.dtype)[0]
    for name, value in values.items():
        record[name] = np.nan_to_num(value)
    return record

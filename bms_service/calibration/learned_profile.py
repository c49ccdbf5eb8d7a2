"""Write what a cell has learned in service as a profile."""

import numpy as np

from bms_service.cell.circuit import resistances
from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile
from bms_service.estimators.joint_ekf.hypothesis import Hypothesis
from bms_service.estimators.joint_ekf.memory import ocv_at
from bms_service.estimators.joint_ekf.prior import KNOT_SOC, build_prior
from bms_service.estimators.joint_ekf.starts import recall
from bms_service.jit import Record

LEAST_SLOPE = 0.005
"""Of the OCV, in volts per unit of SoC, so that it can be inverted."""
LEAST_SIGMA = 0.3
"""Of the base profile's. The filter is surer of its own cell than another run can be."""
RESISTANCE_SIGMA = 0.3


def learned_profile(base: Profile, learned: Record, name: str) -> Profile:
    """The base profile with the cell's own curve, capacity and resistances, and no gain table."""
    capacity_ah = float(learned["capacity_ah"])
    model = build_model(base, capacity_ah)
    prior, cell = build_prior(base, model, learns=True), np.zeros(1, Hypothesis.dtype)[0]
    recall(cell, prior, prior["guesses"][0], model, learned)
    soc = np.array(base.curves.soc)
    ocv_v = np.array([ocv_at(cell, prior, model, at) for at in soc]) - LEAST_SLOPE * soc
    # Midway between the rising curves above it and below it.
    ocv_v = (np.maximum.accumulate(ocv_v) + np.minimum.accumulate(ocv_v[::-1])[::-1]) / 2
    base_v = np.array(base.curves.ocv_sigma_v)
    share = learned["ocv_sigma_v"] / (np.interp(KNOT_SOC, soc, base_v) + 1e-9)
    sigma_v = base_v * np.clip(np.interp(soc, KNOT_SOC, share), LEAST_SIGMA, 1.0)
    curves = {"ocv_v": ocv_v + LEAST_SLOPE * soc, "ocv_sigma_v": sigma_v}

    ohms = np.array(resistances(model, 0.5, 25.0)).reshape(2, 2).sum(axis=1)
    scales = [
        learned[part] / ohm if learned[part] and ohm else 1.0
        for part, ohm in zip(("fast_ohm", "slow_ohm"), ohms, strict=True)
    ]
    tables = {
        f"r{k}_ohm_ah": (scales[k // 2] * np.array(table)).round(6).tolist()
        for k, table in enumerate(base.resistance.tables)
    }
    content = base.model_dump(exclude={"gains"})
    content["curves"] |= {key: curve.round(6).tolist() for key, curve in curves.items()}
    content["resistance"] |= tables | ({"sigma": RESISTANCE_SIGMA} if learned["fast_ohm"] else {})
    depth = min(learned["deepest_ah"] / capacity_ah, 1.0)
    note = f"Learned in service from {base.name}, on discharges up to {depth:.0%} deep."
    changes = {
        "name": name,
        "origin": "learned",
        "capacity_ah": round(capacity_ah, 4),
        "notes": [note],
    }
    return Profile.model_validate(content | changes)

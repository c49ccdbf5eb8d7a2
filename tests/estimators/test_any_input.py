"""The gauge, with no guard before them, on steps that no cell would give."""

import numba
import numpy as np
import pytest

from bms_service.cell.ageing_fit import AgeingFit, Fade
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile
from bms_service.estimators.joint_ekf import gauge, memory
from bms_service.estimators.joint_ekf.state import Gauge, Slow, build_priors
from bms_service.estimators.signals import AGEING, BELIEF, STEP

STEPS = 8000


def blank(*kinds):
    return [np.zeros(1, kind)[0] for kind in kinds]


def wild_steps(model, random):
    """Cycles of sorts, whose size, pace and noise keep changing, with gaps and faults."""

    def stretches(values):
        return random.choice(values, STEPS // 400).repeat(400)

    steps = np.zeros(STEPS, STEP)
    phase = np.cumsum(stretches([0.0, 0.06, 0.06, 0.1, 1.0]))
    level = np.clip(
        0.5 + 0.6 * np.cos(phase) + stretches([0, 0, 0.3]) * random.normal(size=STEPS), -0.2, 1
    )
    steps["voltage_v"] = model["empty_v"] + level * (model["full_v"] - model["empty_v"])
    steps["current_a"] = stretches([0, 0.01, 1, 1, 1, 2, -1, 50]) * np.sin(phase).round(1)
    steps["dt_s"] = stretches([0, 1e-3, 60, 100, 100, 900])
    steps["gap"], steps["suspect"] = random.random((2, STEPS)) < 0.001
    steps["dt_s"][steps["gap"]] = 7e6
    steps["time_s"] = np.cumsum(steps["dt_s"])
    steps["period_s"] = 100
    steps["mean_current_a"] = steps["current_a"] * ~steps["gap"]
    steps["temperature_c"] = stretches([-55, 25, 25, 125])
    return steps


@numba.njit
def follow(state, slow, priors, model, steps, beliefs, rows):
    memory.resume(state, slow, priors, model, rows[0])
    gauge.start(state, slow, priors, model, steps[0], np.nan, 0.0)
    gauge.publish(state, model, 0.0, beliefs[0])
    for k in range(1, len(steps)):
        rows[k] = rows[k - 1]
        if gauge.count(state, priors.cell.tuning, model, steps[k]):
            gauge.settle(state, slow, priors, model, steps[k], rows[k])
        gauge.publish(state, model, steps[k].time_s, beliefs[k])


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
@pytest.mark.parametrize("with_fit", [False, True])
def test_outputs_are_ordered_and_finite_or_unknown(chemistry, with_fit):
    profile = load_profile(chemistry)
    if with_fit:
        fit = AgeingFit(
            fade=Fade(a=3, b=-1, c=-3, d=1),
            rate_c=1,
            temperature_c=25,
            soh=(1,),
            voltage_v=((profile.full_v, profile.empty_v),),
        )
        profile = profile.model_copy(update={"ageing": fit})
    model = build_model(profile, 1.0)
    state, slow = blank(Gauge.dtype, Slow.dtype)
    beliefs, rows = np.zeros(STEPS, BELIEF), np.zeros(STEPS, AGEING)
    steps = wild_steps(model, np.random.default_rng(int(with_fit)))
    follow(state, slow, build_priors(profile, model, learns=True), model, steps, beliefs, rows)

    assert all(np.isfinite(beliefs[field]).all() for field in BELIEF.names)
    low, soc, high = beliefs["soc_low"], beliefs["soc"], beliefs["soc_high"]
    assert np.all((low >= 0) & (low <= soc) & (soc <= high) & (high <= 1) & (low < high))
    assert beliefs["resistance_scale"].min() > 0
    assert not any(np.isinf(rows[field]).any() for field in AGEING.names)
    assert np.all((rows["counting_capacity_ah"] > 0) & (rows["counting_capacity_sigma_ah"] > 0))
    assert np.all(np.diff(rows["cycles"]) >= 0)
    assert np.isfinite(slow["health"]["trend"]["filter"]["particles"].tolist()).all()
    assert np.isfinite(rows["soh"]).any() or not with_fit  # Noise alone need give no SoH.
    for field in ("soh", "cycles_left"):
        known = rows[np.isfinite(rows[field])]
        low, high = known[f"{field}_low"], known[f"{field}_high"]
        assert np.all((low >= 0) & (low <= known[field]) & (known[field] <= high))

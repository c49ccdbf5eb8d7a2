"""What every SoC estimator promises the pipeline."""

import functools

import numpy as np
import pytest

from bms_service.calibration.hinf_table import with_gains
from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import load_profile
from bms_service.estimators.signals import BELIEF, STEP
from bms_service.estimators.soc import coulomb, ekf, hinf, joint_ekf, voltage_only
from bms_service.estimators.soc.mhe import joint as joint_mhe
from bms_service.estimators.soc.mhe import soc_only as mhe
from tests.estimators.soc.cells import (
    CAPACITY_AH,
    as_log,
    as_steps,
    beliefs,
    fitted_profile,
    pulses,
    run,
    true_cell,
)

ESTIMATORS = joint_ekf, ekf, coulomb, voltage_only, hinf, mhe, joint_mhe
every_estimator = pytest.mark.parametrize(
    "estimator", ESTIMATORS, ids=lambda module: module.__name__.split(".")[-1]
)


@functools.cache
def solved():
    return with_gains(fitted_profile("li-ion"))


def believe(estimator, steps, profile=None, **guess):
    profile = profile or solved()
    model = build_model(profile, CAPACITY_AH)
    extra = (build_gains(profile, model),) if estimator is hinf else ()
    return beliefs(estimator, model, steps, extra=extra, **guess)


def discharge(dt_s=2.0, to_soc=0.4):
    cell = true_cell("li-ion", soc=0.8, dt_s=dt_s)
    hold = max(round(30 / dt_s), 3)
    return as_log(
        cell.run(np.zeros(2)), cell.discharge(pulses(min(0.5, 15 / dt_s), hold), to_soc=to_soc)
    )


def wild_steps(seed, count=3000):
    """Anything that the guard could let through, in no physical order."""
    random = np.random.default_rng(seed)
    steps = np.zeros(count, STEP)

    def pick(*values):
        return random.choice(values, count).repeat(random.choice([1, 1, 40, 200], count))[:count]

    steps["dt_s"] = pick(1e-3, 0.1, 1, 10, 300, 3000)
    steps["gap"] = random.random(count) < 0.01
    steps["dt_s"][steps["gap"]] *= 1e5
    steps["time_s"], steps["period_s"] = np.cumsum(steps["dt_s"]), 1
    steps["voltage_v"] = pick(0.1, 2.5, 3.3, 3.7, 4.2, 6, 12.5, 20)
    steps["current_a"] = pick(0, 0, 1e-9, 1, -1, 300, -300) * random.normal(1, 0.3, count)
    steps["mean_current_a"] = steps["current_a"] * ~steps["gap"]
    steps["current_sigma_a"] = pick(0, 0, 0, 3, 300)
    steps["suspect"] = steps["current_sigma_a"] > 0
    steps["temperature_c"] = pick(-55, 0, 25, 125)
    steps["capacity_ah"] = pick(0.5, 3, 3, 4)
    steps["capacity_sigma_ah"] = pick(0, 0.1, 1)
    return steps


@every_estimator
@pytest.mark.parametrize(("dt_s", "to_soc"), [(0.1, 0.75), (2, 0.4), (300, 0.3)])
def test_it_tracks_a_discharge_at_any_period(estimator, dt_s, to_soc):
    log = discharge(dt_s, to_soc)
    held = believe(estimator, as_steps(log))
    assert abs(held["soc"] - log.soc_ref)[-len(held) // 2 :].max() < (
        0.1 if estimator is voltage_only else 0.03
    )
    assert np.mean((held["soc_low"] <= log.soc_ref) & (log.soc_ref <= held["soc_high"])) > 0.9


@every_estimator
def test_it_starts_from_a_guess(estimator):
    first = believe(estimator, as_steps(discharge())[:1], guess=0.77, sigma=0.02)[0]
    assert first["soc"] == pytest.approx(0.77, abs=0.03)
    assert first["soc_low"] < first["soc"] < first["soc_high"]


@every_estimator
def test_it_syncs_once_to_a_full_charge(estimator):
    cell = true_cell("li-ion", soc=0.7, dt_s=10)
    log = as_log(cell.charge(1.5, taper_c=0.02), cell.discharge(1.5, to_soc=0.9))
    held = believe(estimator, as_steps(log), guess=0.5, sigma=0.1)
    assert np.count_nonzero(np.diff(held["full"].astype(int)) == 1) == 1
    assert held["soc"][held["full"]].min() > 0.97
    assert log.soc_ref[held["full"]].min() > 0.97


@every_estimator
def test_a_gap_never_leaves_it_sure_and_wrong(estimator):
    log = discharge()
    kept = (log.soc_ref > 0.7) | (log.soc_ref < 0.55)
    steps, truth = as_steps(log)[kept], log.soc_ref[kept]
    steps["dt_s"][1:] = np.diff(steps["time_s"])
    steps["gap"] = steps["dt_s"] > 100
    steps["mean_current_a"][steps["gap"]] = 0
    back = np.argmax(steps["gap"])
    held = believe(estimator, steps)[back]
    assert held["soc_low"] <= truth[back] <= held["soc_high"]


@every_estimator
@pytest.mark.parametrize("chemistry", ["li-ion", "lfp", "lead-acid"])
def test_it_stays_finite_and_ordered_on_any_input(estimator, chemistry):
    held = believe(estimator, wild_steps(seed=1), load_profile(chemistry))
    for name in BELIEF.names:
        assert np.isfinite(held[name]).all(), name
    assert (
        np.diff([0 * held["soc"], held["soc_low"], held["soc"], held["soc_high"]], axis=0) >= 0
    ).all()
    assert held["soc_high"].max() <= 1
    assert held["soc_sigma"].min() > 0
    assert held["resistance_scale"].min() > 0


@pytest.mark.parametrize("estimator", [joint_ekf, ekf])
@pytest.mark.parametrize("seed", range(6))
def test_the_covariance_stays_positive_on_any_input(estimator, seed):
    model = build_model(load_profile(["li-ion", "lfp", "lead-acid"][seed % 3]), CAPACITY_AH)
    p = np.array(
        [state["covariance"].copy() for state, _ in run(estimator, model, wild_steps(seed))]
    )
    sigma = np.sqrt(np.einsum("nii->ni", p)) + 1e-12
    assert np.linalg.eigvalsh(p / sigma[:, :, None] / sigma[:, None, :]).min() > -1e-6


def test_the_default_recovers_from_nonsense():
    log = discharge(10, to_soc=0.2)
    sane = as_steps(log)
    sane["gap"][0], sane["dt_s"][0] = True, 3600
    held = believe(joint_ekf, np.concatenate([wild_steps(seed=2), sane]))
    assert held["soc"][-1] == pytest.approx(log.soc_ref[-1], abs=0.05)

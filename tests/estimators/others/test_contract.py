"""What every SoC estimator promises."""

from typing import get_args

import numpy as np
import pytest

from bms_service.calibration.hinf_table import with_gains
from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import load_profile, save_profile
from bms_service.estimators.others import coulomb, ekf, hinf, voltage_only
from bms_service.estimators.others.mhe import joint as joint_mhe
from bms_service.estimators.others.mhe import soc_only as mhe
from bms_service.estimators.signals import BELIEF, STEP
from bms_service.pipeline.settings import EstimatorName
from bms_service.runtime.replay.offline import replay_log
from testbed.scenarios import rows_of
from tests.estimators.others.cells import (
    CAPACITY_AH,
    as_log,
    beliefs,
    fitted_profile,
    pulses,
    run,
    true_cell,
)

KERNELS = ekf, coulomb, voltage_only, hinf, mhe, joint_mhe
every_estimator = pytest.mark.parametrize("estimator", [*get_args(EstimatorName), "voltage-only"])


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    """Through the pipeline, on a fitted profile."""
    folder, profile = tmp_path_factory.mktemp("profiles"), with_gains(fitted_profile("li-ion"))
    save_profile(profile, folder / "sized.toml")
    save_profile(profile.model_copy(update={"capacity_ah": None}), folder / "unsized.toml")

    def replay(estimator, log, **settings):
        if estimator == "voltage-only":
            return replay_log(log, profile=str(folder / "unsized.toml"), **settings)
        return replay_log(log, profile=str(folder / "sized.toml"), estimator=estimator, **settings)

    return replay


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
    steps["full"] = pick(0, 0, 0, 0, 1)
    steps["temperature_c"] = pick(-55, 0, 25, 125)
    steps["capacity_ah"] = pick(0.5, 3, 3, 4)
    steps["capacity_sigma_ah"] = pick(0, 0.1, 1)
    return steps


@every_estimator
@pytest.mark.parametrize(("dt_s", "to_soc"), [(0.1, 0.75), (2, 0.4), (300, 0.3)])
def test_it_tracks_a_discharge_at_any_period(replay, estimator, dt_s, to_soc):
    log = discharge(dt_s, to_soc)
    held = replay(estimator, log).estimates
    assert abs(held["soc"] - log.soc_ref)[-len(held) // 2 :].max() < (
        0.1 if estimator == "voltage-only" else 0.03
    )
    assert np.mean((held["soc_low"] <= log.soc_ref) & (log.soc_ref <= held["soc_high"])) > 0.9


@every_estimator
def test_it_starts_from_a_guess(replay, estimator):
    first = replay(estimator, rows_of(discharge(), slice(9)), initial_soc=0.77).estimates[0]
    assert first["soc"] == pytest.approx(0.77, abs=0.03)
    assert first["soc_low"] < first["soc"] < first["soc_high"]


@every_estimator
def test_it_syncs_once_to_a_full_charge(replay, estimator):
    cell = true_cell("li-ion", soc=0.7, dt_s=10)
    log = as_log(cell.charge(1.5, taper_c=0.02), cell.discharge(1.5, to_soc=0.9))
    done = replay(estimator, log, initial_soc=0.6)
    (full,) = (event for event in done.events if event.event == "full_charge")
    charging = (log.time_s >= full.time_s) & (log.current_a < 0)
    assert done.estimates["soc"][charging].min() > 0.97
    assert log.soc_ref[charging].min() > 0.97


@every_estimator
def test_a_gap_never_leaves_it_sure_and_wrong(replay, estimator):
    log = discharge()
    log = rows_of(log, (log.soc_ref > 0.7) | (log.soc_ref < 0.55))
    truth, back = log.soc_ref, np.argmax(np.diff(log.time_s)) + 1
    held = replay(estimator, log).estimates[back]
    assert held["soc_low"] <= truth[back] <= held["soc_high"]


@pytest.mark.parametrize("estimator", KERNELS, ids=lambda module: module.__name__.split(".")[-1])
@pytest.mark.parametrize("chemistry", ["li-ion", "lfp", "lead-acid"])
def test_it_stays_finite_and_ordered_on_any_input(estimator, chemistry):
    profile = load_profile(chemistry)
    model = build_model(profile, CAPACITY_AH)
    extra = (build_gains(profile, model),) if estimator is hinf else ()
    held = beliefs(estimator, model, wild_steps(seed=1), extra=extra)
    for name in BELIEF.names:
        assert np.isfinite(held[name]).all(), name
    assert (
        np.diff([0 * held["soc"], held["soc_low"], held["soc"], held["soc_high"]], axis=0) >= 0
    ).all()
    assert held["soc_high"].max() <= 1
    assert held["soc_sigma"].min() > 0
    assert held["resistance_scale"].min() > 0


@pytest.mark.parametrize("seed", range(6))
def test_the_ekfs_covariance_stays_positive_on_any_input(seed):
    model = build_model(load_profile(["li-ion", "lfp", "lead-acid"][seed % 3]), CAPACITY_AH)
    p = np.array([state["covariance"].copy() for state, _ in run(ekf, model, wild_steps(seed))])
    sigma = np.sqrt(np.einsum("nii->ni", p)) + 1e-12
    assert np.linalg.eigvalsh(p / sigma[:, :, None] / sigma[:, None, :]).min() > -1e-6


def test_the_default_recovers_from_nonsense(replay):
    log, wild = discharge(10, to_soc=0.2), wild_steps(seed=2)
    wild["time_s"] = np.cumsum(wild["dt_s"].clip(max=1e5))
    wild["time_s"] -= wild["time_s"][-1] + 3600
    columns = {name: np.r_[wild[name], getattr(log, name)] for name in log._fields[1:5]}
    held = replay("joint-ekf", log._replace(soc_ref=None, **columns)).estimates
    assert held["soc"][-1] == pytest.approx(log.soc_ref[-1], abs=0.05)

"""Each row of each table, held to its stability and norm with no help from the LMI."""

import functools

import numpy as np
import pytest

from bms_service.calibration.hinf_table import LOAD_C, with_gains
from bms_service.cell.circuit import lookup, ocv_slope, resistances
from bms_service.cell.gain_table import ROWS, build_gains, profile_hash, table_of
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, Resistance, load_profile, save_profile
from bms_service.errors import UserError
from bms_service.estimators.others.hinf import DROP_SIGMA, SLOPE_REACH
from testbed.support import bms
from tests.estimators.others.paper_cells import plain_profile

SOC = np.linspace(0, 1, ROWS)
SIGMAS = ("ocv_sigma_v", "residual_v")
PROFILES = (*CHEMISTRIES, "three temperatures")


@functools.cache
def profile_named(name):
    if name in CHEMISTRIES:
        return load_profile(name)
    tables = {
        f"r{k}_ohm_ah": np.outer(by_temperature, [2.5, 1.0, 1.2]).tolist()
        for k, by_temperature in enumerate(
            [(0.3, 0.08, 0.06), (0.2, 0.02, 0.0), (0.05, 0.04, 0.03), (0.6, 0.04, 0.02)]
        )
    }
    resistance = Resistance(soc=(0, 0.3, 1), temperature_c=(-15, 20, 45), sigma=0.3, **tables)
    return with_gains(plain_profile().model_copy(update={"resistance": resistance}))


def linearised(profile, temperature_c):
    """For each row of a 1 Ah cell: C, the series and total resistance, and the gains."""
    model, table = build_model(profile, 1.0), table_of(profile)
    ohm = np.array([resistances(model, soc, temperature_c) for soc in SOC])
    slope = [ocv_slope(model, soc, SLOPE_REACH) for soc in SOC]
    gains = np.transpose([table.soc, table.rc1, table.rc2, table.rc3])
    return np.column_stack([slope, -ohm[:, 1:]]), ohm[:, 0], ohm.sum(axis=1), gains


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_the_shipped_table_is_for_the_shipped_profile(name):
    try:
        table = table_of(load_profile(name))
    except UserError:
        pytest.fail(
            f"gain_tables/{name}.toml is stale: run python -m bms_service.calibration.hinf_table"
        )
    assert table.profile_hash == profile_hash(load_profile(name))
    assert table.bound == max(table.norm)


@pytest.mark.parametrize("name", PROFILES)
def test_each_row_is_stable_at_every_period_temperature_and_age(name):
    profile = profile_named(name)
    tau_s = np.array(profile.resistance.tau_s)
    for temperature_c in (-30.0, *profile.resistance.temperature_c, 12.0, 60.0):
        c, _, total_ohm, gains = linearised(profile, temperature_c)
        for dt_s in (0.1, 1, 10, 60, 300):
            for capacity_ah in (0.5, 1.0):
                a = np.diag([1.0, *np.exp(-dt_s / tau_s)])
                push = gains * [dt_s / 3600 / capacity_ah, *np.expm1(-dt_s / tau_s)]
                k = push / (total_ohm + (push * c).sum(axis=1))[:, None]
                closed = (np.eye(4) - k[:, :, None] * c[:, None, :]) @ a
                assert np.abs(np.linalg.eigvals(closed)).max() < 1


@pytest.mark.parametrize("name", PROFILES)
def test_each_row_meets_its_recorded_norm(name):
    profile, worst = profile_named(name), np.zeros(ROWS)
    model, tau_s = build_model(profile), np.array(profile.resistance.tau_s)
    a, b = np.diag([0.0, *(-1 / tau_s)]), np.array([-1 / 3600, *(1 / tau_s)])
    laplace = 1 / max(6 * tau_s.max(), 3600) + 1j * np.array([0, *np.logspace(-6, 1, 70)])
    at_rest_v = np.hypot(*([lookup(model[c], soc) for soc in SOC] for c in SIGMAS))
    for temperature_c in profile.resistance.temperature_c:
        c, series_ohm, total_ohm, gains = linearised(profile, temperature_c)
        k = -b * gains / total_ohm[:, None]
        sigma_v = at_rest_v + DROP_SIGMA * profile.resistance.sigma * LOAD_C * total_ohm
        inputs = np.stack([0.1 * (-b - k * series_ohm[:, None]), -k * sigma_v[:, None]], axis=2)
        closed = a - k[:, :, None] * c[:, None, :]
        response = np.linalg.solve(laplace[:, None, None, None] * np.eye(4) - closed, inputs[None])
        worst = np.maximum(worst, np.linalg.norm(response[:, :, 0], axis=2).max(axis=0))
    norm = np.array(table_of(profile).norm)
    assert np.all(worst <= 1.005 * norm + 1e-6)
    assert np.median(worst / norm) > 0.8, "the bound is loose"


def test_only_a_change_of_the_circuit_makes_a_table_stale():
    profile = profile_named("three temperatures")
    renamed = profile.model_copy(update={"name": "other", "capacity_ah": 100.0})
    assert table_of(renamed) == profile.gains
    slower = profile.resistance.model_copy(update={"tau_s": (9.0, 60.0, 600.0)})
    with pytest.raises(UserError, match=r"was changed.*bms gains"):
        build_gains(profile.model_copy(update={"resistance": slower}), build_model(profile))


@pytest.mark.parametrize("gain", [-0.1, float("nan")])
def test_a_gain_that_could_be_unstable_is_refused(tmp_path, gain):
    profile = profile_named("three temperatures")
    table = profile.gains.model_copy(update={"soc": (gain,) * ROWS})
    save_profile(profile.model_copy(update={"gains": table}), tmp_path / "edited.toml")
    with pytest.raises(UserError, match=r"gains\.soc"):
        load_profile(tmp_path / "edited.toml")


def test_a_profile_with_a_level_ocv_and_no_pairs_gets_a_table():
    profile = plain_profile(ocv_v=(2.5, 3.3, 3.3, 3.3, 3.6))
    bare = profile.resistance.model_copy(update={f"r{k}_ohm_ah": ((0.0, 0.0),) for k in (1, 2, 3)})
    assert min(with_gains(profile.model_copy(update={"resistance": bare})).gains.soc) > 0


def test_the_command_makes_a_written_profile_usable(tmp_path):
    written, solved, log = tmp_path / "cell.toml", tmp_path / "solved.toml", tmp_path / "log.csv"
    save_profile(plain_profile(), written)
    log.write_text("time_s,voltage_v,current_a\n" + "".join(f"{t},3.65,0\n" for t in range(60)))
    replay = "replay", log, "--capacity-ah", 2, "--estimator", "hinf", "--out", tmp_path / "out.csv"
    assert "bms gains" in bms(*replay, "--profile", written, status=2).stderr
    assert "overwrite" in bms("gains", written, "--out", written, status=2).stderr
    assert "bound" in bms("gains", written, "--out", solved).stdout
    bms(*replay, "--profile", solved)
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True, usecols=range(8))
    assert rows["soc"][-1] == pytest.approx(0.5, abs=0.01)

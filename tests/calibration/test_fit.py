"""`bms fit`: what it recovers, what it admits to, and what it refuses."""

import numpy as np
import pytest

from bms_service.calibration.fit.checks import check_log
from bms_service.calibration.fit.counting import count_soc
from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.cell.circuit import resistances
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile, save_profile
from bms_service.cli.fit import command
from bms_service.errors import UserError
from bms_service.runtime.replay.offline import replay_log
from bms_service.simulation.trace import cheap_sensor
from testbed import fitted_cells
from testbed.scenarios import CELLS, load
from testbed.support import bms, needs_data
from tests.estimators.others.cells import (
    CAPACITY_AH,
    as_log,
    cycle,
    fitted_profile,
    pulses,
    true_cell,
    true_profile,
)

LI_ION = load_profile("li-ion")
SOC = np.linspace(0.1, 0.9, 9)


def curve(profile, name, soc=SOC):
    return np.interp(soc, profile.curves.soc, getattr(profile.curves, name))


def write(path, log):
    np.savetxt(
        path, np.transpose(log[1:4]), "%.7g", ",", header="time_s,voltage_v,current_a", comments=""
    )
    return path


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_it_recovers_a_simulated_cell(chemistry):
    fitted, truth = fitted_profile(chemistry), true_profile(chemistry)
    assert (
        abs(curve(fitted, "ocv_v") - curve(truth, "ocv_v")) < curve(fitted, "ocv_sigma_v")
    ).all()
    found, true = (resistances(build_model(p, CAPACITY_AH), 0.5, 25.0) for p in (fitted, truth))
    assert found[0] == pytest.approx(1.3 * true[0], rel=0.05)


def test_uncertainty_stays_where_the_log_did_not_go():
    fitted = fit_profile([cycle("li-ion", to_soc=0.6)], LI_ION, CAPACITY_AH)
    assert curve(fitted, "ocv_sigma_v", 0.8) < 0.008
    assert curve(fitted, "ocv_sigma_v", 0.2) > 0.08
    error_v = curve(fitted, "ocv_v") - curve(true_profile("li-ion"), "ocv_v")
    assert (abs(error_v) < 2 * curve(fitted, "ocv_sigma_v")).all()


def test_counting_between_full_charges_takes_out_the_offset():
    cell = true_cell("li-ion", soc=0.5, dt_s=10)
    parts = [cell.charge(1.5, taper_c=0.02)]
    for _ in range(2):
        parts += [cell.discharge(pulses(0.3), to_soc=0.2), cell.charge(1.5, taper_c=0.02)]
    parts.append(cell.discharge(pulses(0.3), to_soc=0.1))
    log = as_log(cheap_sensor(CAPACITY_AH).read(np.concatenate(parts)))
    counted, notes = count_soc(log._replace(soc_ref=None), LI_ION, CAPACITY_AH)
    assert abs(counted.soc_ref - log.soc_ref).max() < 0.015
    assert np.mean(log.current_a - counted.current_a) == pytest.approx(0.06, abs=0.002)
    assert "taken out" in notes[0]


def test_nothing_is_counted_across_a_gap():
    log = cycle("li-ion")
    log = log._replace(time_s=log.time_s + 9000 * (log.time_s > 2000), soc_ref=None)
    log = log._replace(**{name: getattr(log, name)[:1000] for name in log._fields[1:5]})
    counted, notes = count_soc(log, LI_ION, CAPACITY_AH)
    assert (np.isfinite(counted.soc_ref) == (log.time_s <= 2000)).all()
    assert "left out" in notes[0]


@pytest.mark.parametrize(
    ("column", "spoil", "fix"),
    [
        ("current_a", lambda x: -x, "--invert-current"),
        ("current_a", lambda x: 1000 * x, "current_ma"),
        ("voltage_v", lambda x: 1000 * x, "voltage_mv"),
        ("voltage_v", lambda x: 4 * x, "--cells-in-series 4"),
        ("voltage_v", np.round, "VoltRes"),
        ("soc_ref", lambda x: 100 * x, "percent"),
        ("time_s", lambda x: x[::-1], "oldest row first"),
    ],
)
def test_a_wrong_column_is_named_with_its_fix(column, spoil, fix):
    log = cycle("li-ion")
    with pytest.raises(UserError, match=fix):
        check_log(log._replace(**{column: spoil(getattr(log, column))}), LI_ION, CAPACITY_AH)


def test_spikes_do_not_reach_the_profile():
    log = cycle("li-ion")
    log.voltage_v[100::300], log.voltage_v[250::300], log.voltage_v[30::300] = 65.535, 0, 3.0
    checked, notes = check_log(log, LI_ION, CAPACITY_AH)
    fitted, clean = fit_profile([checked], LI_ION, CAPACITY_AH), fitted_profile("li-ion")
    assert curve(fitted, "ocv_v") == pytest.approx(curve(clean, "ocv_v"), abs=0.003)
    assert curve(fitted, "ocv_sigma_v") == pytest.approx(curve(clean, "ocv_sigma_v"), rel=0.3)
    assert "left out" in notes[0]


def test_it_refuses_to_overwrite_a_log_or_to_guess_without_a_full_charge(tmp_path):
    path = write(tmp_path / "a.csv", as_log(true_cell("li-ion", soc=0.7).discharge(pulses(1))))
    before = path.read_bytes()
    with pytest.raises(UserError, match="one of the logs"):
        command([path], path, capacity_ah=CAPACITY_AH)
    with pytest.raises(UserError, match="full charge"):
        command([path], tmp_path / "a.toml", capacity_ah=CAPACITY_AH)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("chemistry", "noise_v", "message"),
    [("li-ion", 0.1, "does not fit a.csv.*median error"), ("lfp", 0, "give --profile lfp")],
)
def test_it_writes_no_profile_that_does_not_fit(tmp_path, capsys, chemistry, noise_v, message):
    log = cycle(chemistry)
    noise = np.random.default_rng(1).uniform(-noise_v, noise_v, len(log.time_s))
    columns = np.column_stack([log.time_s, log.voltage_v + noise, log.current_a, log.soc_ref])
    path, out = tmp_path / "a.csv", tmp_path / "a.toml"
    np.savetxt(path, columns, delimiter=",", header="time_s,voltage_v,current_a,soc_ref")
    with pytest.raises(UserError, match=message):
        command([path], out, profile="li-ion", capacity_ah=CAPACITY_AH)
    assert not out.exists()
    assert "Ah out" in capsys.readouterr().out


def test_the_command_fits_a_plain_log_for_every_estimator(tmp_path):
    log = cycle("lfp", to_soc=0.3)
    path = write(tmp_path / "$a_[b]$.csv", log._replace(voltage_v=4 * log.voltage_v))
    out, plot = tmp_path / "cell.toml", tmp_path / "fit.png"
    flags = "--chemistry", "lfp", "--capacity-ah", 3, "--cells-in-series", 4, "--empty-v", 10
    done = bms("fit", path, *flags, "--out", out, "--plot", plot)
    assert "is not covered" in done.stdout
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert load_profile(out).empty_v == 2.5
    for estimator in "joint-ekf", "hinf":
        estimates = replay_log(log, profile=str(out), estimator=estimator).estimates
        assert abs(estimates["soc"] - log.soc_ref).max() < 0.03


@needs_data
@pytest.mark.parametrize(
    ("name", "scenario", "most_rmse", "most_width"),
    [
        ("Panasonic", "cheap", 0.7, 4),
        ("CALCE", "bias", 0.7, 4),
        ("LFP", "cheap", 1.5, 10),
        ("Lead-acid", "clean", 4, 24),
    ],
)
def test_real_cells_are_tracked_on_files_that_the_fit_did_not_see(
    tmp_path, name, scenario, most_rmse, most_width
):
    cell, path = CELLS[name], tmp_path / "cell.toml"
    logs = [load(cell, file) for file in cell.fit]
    save_profile(fit_profile(logs, load_profile(cell.chemistry), cell.capacity_ah), path)
    rmse, coverage, width = fitted_cells.score_files(
        cell, cell.test, scenario, path, "joint-ekf"
    ).mean(0)
    assert rmse <= most_rmse
    assert coverage >= 90
    assert width <= most_width

"""Energy, time and power."""

import numpy as np
import pytest

from bms_service.simulation.trace import as_samples
from testbed import outlook
from testbed.fitted_cells import fit
from testbed.scenarios import CELLS, load
from testbed.support import needs_data
from tests.pipeline.rig import SENSOR, pipeline, string


def halfway(trace):
    """The estimate at the middle of a trace, and the rest of the trace."""
    counter = pipeline(initial_soc=trace["soc"][0, 0], estimator="coulomb")  # So SoC is exact.
    rows = counter.step(as_samples(SENSOR.read(trace)), True).estimates
    return rows[len(rows) // 2], trace[len(rows) // 2 :, 0]


@pytest.mark.parametrize("temperature_c", [25, -10])
def test_energy_and_time_stop_at_the_cut_off(temperature_c):
    estimate, rest = halfway(string(temperature_c=temperature_c).discharge(2.0))
    assert estimate["time_to_empty_s"] == pytest.approx(len(rest), rel=0.02)
    assert estimate["energy_wh"] == pytest.approx(2.0 * rest["voltage_v"].sum() / 3600, rel=0.05)
    assert np.isnan(estimate["time_to_full_s"])


def test_time_to_full_allows_for_the_taper():
    estimate, rest = halfway(string(soc=0.3).charge(1.5, to_soc=0.999))
    assert estimate["time_to_full_s"] == pytest.approx(len(rest), rel=0.15)
    assert np.isnan(estimate["time_to_empty_s"])


@needs_data
def test_time_to_empty_on_a_real_discharge(tmp_path):
    cell = CELLS["CALCE"]
    (error,) = outlook.time_errors(load(cell, "ocv_25c"), 2.5, profile=str(fit(cell, tmp_path)))
    assert abs(error) < 0.05


@needs_data
def test_the_power_limit_foresees_a_cold_cut_off(tmp_path):
    profile = fit(outlook.PANASONIC, tmp_path)
    ratios = np.concatenate([outlook.power_ratios(profile, name) for name in outlook.COLD_CYCLES])
    assert 0.7 < ratios.min() <= ratios.max() < 1.25

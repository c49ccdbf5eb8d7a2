import numpy as np
import pytest

from tests.pipeline.guard.plant import cells, cells_with, first_hour, house, run
from tests.pipeline.rig import alarms


@pytest.mark.parametrize("count", [2, 4, 16])
def test_a_bad_joint_stands_out_from_its_string(count):
    ohm_ah = np.where(np.arange(count) == 1, 0.4, 0.11)
    outcome = run(cells(house(1.5, 30), soc=[0.6] * count, ohm_ah=ohm_ah, dt_s=30))
    assert set(outcome.raised) == {"high_resistance"}
    assert cells_with(outcome, "high_resistance") == {1}


def test_a_joint_that_loosens_stands_out_from_its_past_until_it_is_tightened():
    current_c = house(10, 30)
    day = np.arange(len(current_c))[:, None] / 2880
    outcome = run(cells(current_c, ohm_ah=np.where((day > 3) & (day < 6), 0.6, 0.11), dt_s=30))
    assert set(outcome.raised) == {"high_resistance"}
    assert 72 < first_hour(outcome, "high_resistance") < 120
    assert not alarms(outcome.estimates[-1])


def test_a_connection_that_was_always_bad():
    current_c = np.repeat([0, 0.065, 0, -0.065], [10, 400, 5, 200])
    outcome = run(cells(current_c, "li-ion", (0.9,), ohm_ah=3.6, dt_s=60), "li-ion")
    assert set(outcome.raised) == {"high_resistance"}


@pytest.mark.parametrize("has_probe", [True, False])
def test_a_cold_spell_is_no_bad_joint(has_probe):
    current_c = house(8, 30)
    cold = np.arange(len(current_c)) > 4 * 2880
    log = cells(current_c, ohm_ah=np.where(cold, 0.38, 0.11)[:, None], dt_s=30)
    log.temperature_c[:] = np.where(cold, 1, 22) if has_probe else np.nan
    assert "high_resistance" not in run(log).raised


def test_a_charger_plugged_into_a_cell_with_a_high_resistance_does_not_move_soc():
    current_c = np.repeat([0.33, -0.55], [6000, 120])
    outcome = run(cells(current_c, "li-ion", (0.85,), ohm_ah=0.36, dt_s=1), "li-ion")
    assert not outcome.raised
    assert outcome.estimates["soc"][-1] - outcome.estimates["soc"][5999] < 0.05

import numpy as np
import pytest

from tests.pipeline.guard.plant import bad_misses, cells, first_hour, house, run


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion", "lead-acid"])
def test_a_reversed_sign_shows_by_the_end_of_the_first_kettle(chemistry):
    log = cells(house(0.5), chemistry)
    outcome = run(log._replace(current_a=-log.current_a), chemistry)
    assert set(outcome.raised) == {"current_sign"}
    assert first_hour(outcome, "current_sign") < 6.7


def test_a_reversed_sign_shows_without_any_kettle():
    log = cells(house(1, kettles=False))
    assert first_hour(run(log._replace(current_a=-log.current_a)), "current_sign") < 14


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion"])
@pytest.mark.parametrize("way", [1, -1])
def test_a_smooth_current_that_wraps_its_sign(chemistry, way):
    current_c = way * np.interp(np.arange(1000), (0, 400, 700, 1000), (0.1, 0.45, 0.45, 0.1))
    log = cells(current_c, chemistry, soc=(0.5 + 0.25 * way,), dt_s=5)
    wrapped_a = (log.current_a + 32.768) % 65.536 - 32.768
    outcome = run(log._replace(current_a=wrapped_a), chemistry, initial_soc=log.soc[0, 0])
    assert set(outcome.raised) == {"current_clipped"}
    assert bad_misses(outcome) == 0
    assert outcome.estimates["soc"][-1] == pytest.approx(log.soc[-1, 0], abs=0.07)


@pytest.mark.parametrize("current_a", [3.2, -3.2, 3.277])
def test_a_steady_current_at_an_ina219s_limit_is_not_clipping(current_a):
    log = cells(np.full(600, current_a / 20), "li-ion")
    assert not run(log._replace(current_a=np.full(600, current_a)), "li-ion", capacity_ah=20).raised


@pytest.mark.parametrize(("series", "coarse"), [(96, False), (14, True)])
def test_whole_volts_are_a_fault_only_where_they_are_coarse(series, coarse):
    log = cells(house(1), "li-ion")
    log = log._replace(voltage_v=(series * log.voltage_v).round())
    raised = run(log, "li-ion", cells_in_series=series).raised
    assert set(raised) == ({"voltage_resolution"} if coarse else set())


def test_a_shunt_that_saturates_at_one_limit_both_ways():
    current_c = 0.3 * np.sin(np.arange(3000) * 2 * np.pi / 600)
    log = cells(current_c * np.random.default_rng(0).uniform(0.8, 1.2, 3000))
    assert not run(log).raised
    assert "current_clipped" in run(log._replace(current_a=log.current_a.clip(-20, 20))).raised


@pytest.mark.parametrize(("celsius", "raised"), [(-1, False), (-18, True)])
def test_the_charge_that_is_safe_falls_with_the_temperature(celsius, raised):
    outcome = run(cells(np.full(200, -0.04), celsius=celsius))
    assert ("freezing_charge" in outcome.raised) == raised

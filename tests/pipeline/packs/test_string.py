import numpy as np
import pytest

from bms_service.pipeline.results import OK, STALE
from bms_service.simulation.trace import as_samples, cheap_sensor
from tests.pipeline.packs.site import CELL_V, START_S, feed, frames, restarted, site, summary
from tests.pipeline.rig import CAPACITY_AH, SENSOR, alarms, pipeline, string


def test_a_pack_is_the_whole_battery():
    made = site()
    samples = frames(made, "a", 14.0, volts=[3.29, 3.31] + [CELL_V] * 14)
    samples["temperature_c"][samples["cell"] == 5] = 31
    made.step(samples)
    pack = summary(made, "a")
    assert pack["voltage_v"] == pytest.approx(52.8)
    assert pack["power_w"] == pytest.approx(52.8 * 14)
    assert (pack["min_cell_v"], pack["max_cell_v"], pack["temperature_c"]) == (3.29, 3.31, 31)
    assert pack["soc_low"] < pack["soc"] < pack["soc_high"]
    emptiest_wh = made.estimates()["energy_wh"].min()  # That cell ends the string's discharge.
    assert pack["energy_wh"] == pytest.approx(16 * emptiest_wh, rel=0.01)
    assert 8000 < pack["energy_wh"] < 9000
    left_ah = pack["soc"] * pack["usable_ah"]
    assert pack["time_to_empty_s"] == pytest.approx(3600 * left_ah / 14, rel=0.03)
    assert pack["discharged_wh"] == pytest.approx(52.8 * 14 / 6)
    assert pack["charged_wh"] == 0
    assert np.isnan([pack["soh"], pack["capacity_ah"], pack["time_to_full_s"]]).all()


def test_energy_and_time_are_what_an_unbalanced_string_then_gives():
    socs = (0.9, 0.6, 0.8)
    trace = string((1, 1, 1), soc=socs, dt_s=5).discharge(1.5)
    made, half = pipeline(3, estimator="coulomb"), len(trace) // 2
    for cell, soc in enumerate(socs):
        made.set_soc(cell, soc)
    made.step(as_samples(SENSOR.read(trace[:half])))
    pack, rest = summary(made, "pack"), trace[half:]
    assert pack["time_to_empty_s"] == pytest.approx(5 * len(rest), rel=0.03)
    assert pack["energy_wh"] == pytest.approx(1.5 * 5 * rest["voltage_v"].sum() / 3600, rel=0.03)
    assert pack["energy_wh"] < 0.7 * made.estimates()["energy_wh"].sum()


def test_the_reserve_is_not_counted():
    whole, reserved, spent = site(), site(reserve_soc=0.2), site(reserve_soc=0.7)
    for made in (whole, reserved, spent):
        made.step(frames(made, "b", 10.0))
    all_s = summary(whole, "b")["time_to_empty_s"]
    for left in (summary(reserved, "b"), reserved.estimates()[0]):
        assert left["time_to_empty_s"] == pytest.approx(all_s * (1 - 0.2 / left["soc"]), rel=0.02)
    assert summary(reserved, "b")["soc"] == summary(whole, "b")["soc"]
    assert 0.6 < summary(reserved, "b")["energy_wh"] / summary(whole, "b")["energy_wh"] < 0.7
    assert summary(spent, "b")[["energy_wh", "time_to_empty_s"]].item() == (0, 0)
    assert spent.estimates()[["energy_wh", "time_to_empty_s"]][0].item() == (0, 0)


def test_many_cells_on_one_sensor_are_no_surer_than_one():
    one, many = site(), site()
    one.step(frames(one, "a", 14.0, volts=[CELL_V]))
    many.step(frames(many, "a", 14.0, volts=[CELL_V] * 16))
    for end in ("soc_low", "soc_high"):
        assert summary(many, "a")[end] == pytest.approx(one.estimates()[end][0])


def test_imbalance_is_unknown_on_the_plateau():
    made = site(estimator="joint-ekf", initial_soc=None)
    made.step(frames(made, "a", 5.0, volts=[3.288, 3.292, 3.3, 3.296]))
    pack = summary(made, "a")
    assert np.isnan([pack["imbalance_ratio"], pack["balancing_gain_ah"]]).all()


def test_a_packs_health_is_its_weakest_cells():
    cells = string((1, 0.8, 1), soc=1.0, dt_s=10)
    parts = [part for _ in range(4) for part in (cells.discharge(1.5), cells.charge(1.5))]
    made = pipeline(3)
    made.step(as_samples(cheap_sensor(CAPACITY_AH).read(np.concatenate(parts))))
    delivered_ah = 1.5 * 10 * len(parts[-2]) / 3600
    assert summary(made, "pack")["soh"] == pytest.approx(delivered_ah / CAPACITY_AH, abs=0.04)


def test_one_sensor_across_a_battery_sees_no_cell():
    made = site(cells_in_series=16)
    made.step(frames(made, "b", -10.0, volts=[53.6]))
    pack = summary(made, "b")
    assert np.isnan([pack["min_cell_v"], pack["max_cell_v"], pack["time_to_empty_s"]]).all()
    assert pack["charged_wh"] == pytest.approx(536 / 6)
    assert pack["energy_wh"] == pytest.approx(made.estimates()["energy_wh"][0], rel=0.01)
    assert pack["time_to_full_s"] == made.estimates()["time_to_full_s"][0]
    assert made.batteries.is_whole(0)


@pytest.mark.parametrize(("start_s", "end_s"), [(5, 5), (595, 595), (100, 200)])
def test_a_stray_cell_does_not_disable_its_pack(start_s, end_s):
    made = site()
    feed(made, frames(made, "b", 5.0), frames(made, "b", 1.0, start_s, end_s, [3.2], ["test"]))
    made.expire(START_S + 600)
    pack = summary(made, "b")
    assert pack["status"] == OK
    assert (pack["voltage_v"], pack["current_a"]) == pytest.approx((4 * CELL_V, 5))
    assert pack["energy_wh"] > 0
    assert made.batteries.counted_cells("b") == [0, 1, 2, 3]


def test_an_unused_input_does_not_disable_its_pack_and_can_be_silenced():
    made, volts = site(), [CELL_V] * 4 + [0.0]
    feed(made, frames(made, "b", 5.0, volts=volts))
    pack = summary(made, "b")
    assert (pack["status"], pack["min_cell_v"]) == (OK, CELL_V)
    assert pack["energy_wh"] > 0

    made.remove(4)
    made = restarted(made)
    feed(made, frames(made, "b", 5.0, 610, 900, volts))
    assert not alarms(summary(made, "b"))
    feed(made, frames(made, "b", 5.0, 910, 1200, [CELL_V] * 5))
    assert summary(made, "b")["voltage_v"] == pytest.approx(5 * CELL_V)


def test_a_cell_of_long_standing_is_missed_until_it_is_removed():
    made = site(max_cells=4)
    feed(made, frames(made, "b", 5.0, end_s=7200))
    feed(made, frames(made, "b", 5.0, 7210, 20000, [CELL_V] * 3))
    made.expire(START_S + 20000)
    before = summary(made, "b")
    assert before["status"] == STALE

    made.remove(3)
    for each in (made, restarted(made, max_cells=3)):
        pack = summary(each, "b")
        assert (pack["status"], pack["alarms"]) == (OK, 0)
        assert pack["voltage_v"] == pytest.approx(3 * CELL_V)
        assert pack["discharged_wh"] == pytest.approx(before["discharged_wh"])
        assert len(each.estimates()) == 3

    # Its place goes to another, and then it cannot come back.
    feed(made, frames(made, "new", 1.0, volts=[CELL_V]))
    feed(made, frames(made, "b", 5.0, 20010, 20010))
    assert made.rejections.counts["too_many_cells"] == 1
    assert made.roster.packs == {"b": [0, 1, 2], "new": [4]}


def test_totals_outlast_a_reset_and_a_change_of_chemistry():
    made = site()
    feed(made, frames(made, "b", 5.0), frames(made, "b", -8.0, 610, 1200))
    totals = summary(made, "b")[["charged_wh", "discharged_wh"]].item()
    assert totals == pytest.approx((4 * CELL_V * 8 / 6, 4 * CELL_V * 5 / 6))
    made.reset(1)
    for each in (made, restarted(made), restarted(made, profile="li-ion")):
        assert summary(each, "b")[["charged_wh", "discharged_wh"]].item() == totals


def test_a_gap_adds_nothing_to_the_totals():
    made = site()
    feed(made, frames(made, "b", 5.0), frames(made, "b", 5.0, 9000, 9600))
    assert summary(made, "b")["discharged_wh"] == pytest.approx(2 * 4 * CELL_V * 5 / 6)

import numpy as np
import pytest

from bms_service.cell.profile import CHEMISTRIES, load_profile
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Sensor, as_samples, cheap_sensor

LI_ION = load_profile("li-ion")


def test_charge_is_conserved_and_the_weak_cell_ends_the_discharge():
    string = SeriesString(LI_ION, 3.0, (1, 0.8), dt_s=2)
    trace = string.discharge(1.5)
    drawn_ah = 1.5 * trace["time_s"][-1, 0] / 3600
    assert trace["soc"][-1] == pytest.approx([1 - drawn_ah / 3, 1 - drawn_ah / 2.4])
    assert trace["voltage_v"][-1, 1] <= LI_ION.empty_v < trace["voltage_v"][:-1].min()


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_the_charger_holds_its_voltage_and_tapers(chemistry):
    profile = load_profile(chemistry)
    trace = SeriesString(profile, 10.0, (1, 1), soc=(0.3, 0.4), dt_s=5).charge(2.0)
    assert trace["current_a"][0, 0] == -2.0
    assert -0.3 <= trace["current_a"][-1, 0] <= 0
    assert profile.full_v - 0.001 < trace["voltage_v"].max() <= profile.full_v
    assert trace["soc"][-1, 1] == pytest.approx(1, abs=0.1)


def test_runs_join_on_one_clock_and_stop_at_an_soc():
    string = SeriesString(LI_ION, 3.0, time_s=100, dt_s=10)
    trace = np.concatenate([string.discharge([3, 0], 0.4), string.rest(60), string.charge(1, 0.6)])
    assert trace["time_s"][:, 0] == pytest.approx(110 + 10 * np.arange(len(trace)))
    assert [trace["soc"].min(), trace["soc"][-1, 0]] == pytest.approx([0.4, 0.6], abs=0.003)


def test_a_leak_drains_one_cell_unseen():
    trace = SeriesString(LI_ION, 2.0, (1, 1), leak_a=(0, 0.02), dt_s=60).rest(36000)
    assert trace["soc"][-1] == pytest.approx([1, 0.9])
    assert not trace["current_a"].any()


def test_the_cheap_sensor_errs_as_stated():
    trace = SeriesString(LI_ION, 3.0, (1, 1)).run(np.full(5000, 1.0))
    read = cheap_sensor(3.0).read(trace, seed=1)
    assert read["current_a"].mean() == pytest.approx(1.07, abs=0.001)
    assert read["current_a"].std() == pytest.approx(0.015, rel=0.05)
    assert (read["current_a"][:, 0] == read["current_a"][:, 1]).all()
    assert read["voltage_v"] / 0.004 == pytest.approx(np.rint(read["voltage_v"] / 0.004))
    assert (Sensor().read(trace) == trace).all()


def test_samples_interleave_the_cells():
    trace = SeriesString(LI_ION, 3.0, (1, 0.5)).run([1, 2])
    samples = as_samples(trace, [7, 9])
    assert samples[["cell", "time_s", "current_a"]].tolist() == [
        (7, 1, 1), (9, 1, 1), (7, 2, 2), (9, 2, 2)
    ]  # fmt: skip

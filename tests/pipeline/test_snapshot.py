import numpy as np
import pytest

from bms_service.errors import UserError
from bms_service.pipeline.state.archive import copy_fields
from bms_service.simulation.trace import as_samples
from tests.pipeline.rig import SENSOR, alarms, final, pipeline, same, steady, string
from tests.pipeline.test_packs import cycled


@pytest.fixture(scope="module")
def used():
    cell = string((0.9,), dt_s=10)
    parts = [part for _ in range(3) for part in (cell.charge(1.5), cell.discharge(1.5))]
    parts += [cell.charge(1.5), cell.discharge(1.5, 0.83)]
    made, estimate = final(as_samples(SENSOR.read(np.concatenate(parts))))
    return made.dump("pack"), estimate, cell


def restored(data, **settings):
    made = pipeline(0, **settings)
    return made, made.load(data), made.estimates([0])[0]


def test_a_restart_under_load_resumes_there_wider_for_the_time_missed(used):
    data, before, cell = used
    made, _, _ = restored(data)
    missed = cell.run(np.full(13, 1.5))
    (after,) = made.step(as_samples(missed[-1:]), True).estimates
    assert after["soc"] == pytest.approx(missed["soc"][-1, 0], abs=0.03)
    assert after["soc_high"] - after["soc_low"] > before["soc_high"] - before["soc_low"]
    assert after["soh"] == before["soh"]


def test_another_estimator_keeps_soc_and_health(used):
    data, before, _ = used
    _, whole, after = restored(data, estimator="coulomb")
    assert whole
    assert after["soc"] == pytest.approx(before["soc"], abs=0.01)
    assert (after["soh"], after["cycles"]) == (before["soh"], before["cycles"])


def test_another_rating_keeps_the_measured_capacity(used):
    data, before, _ = used
    _, _, after = restored(data, capacity_ah=3.3)
    assert after["capacity_ah"] == pytest.approx(before["capacity_ah"], rel=1e-3)
    assert after["soh"] == pytest.approx(before["soh"] / 1.1, rel=0.01)


@pytest.mark.parametrize("settings", [{"profile": "lfp"}, {"capacity_ah": None}])
def test_settings_that_void_what_was_learned_are_reported(used, settings):
    _, whole, after = restored(used[0], **settings)
    assert not whole
    assert np.isnan(after["soh"])


def test_a_cell_taken_out_of_its_string_is_no_longer_accused():
    made, _ = cycled(string((1, 1, 0.7), dt_s=10), 4, SENSOR)
    assert "weak_cell" in alarms(made.estimates([2])[0])
    alone, _, last = restored(made.dump("pack"), in_string=False)
    samples = steady(200, start_s=last["time_s"] + 10, dt_s=10)
    samples["cell"] = 2
    alone.step(samples)
    assert "weak_cell" not in alarms(alone.estimates([2])[0])


def test_a_reset_cell_is_a_new_cell(used):
    made, _, _ = restored(used[0])
    made.reset(0)
    made.step(steady(100))
    assert same(made.estimates()[0], final(steady(100))[1])


def test_damaged_and_newer_states_are_refused(used):
    data = used[0]
    for damaged in (b"", data[:5], data[:-1], data[:99] + b"\0\0" + data[101:]):
        with pytest.raises(UserError, match="damaged"):
            pipeline().load(damaged)
    with pytest.raises(UserError, match="upgrade"):
        pipeline().load(data[:4] + b"\xff\0" + data[6:])


def test_fields_are_found_by_name():
    old = np.array([(1, (2, 3))], [("gone", "f8"), ("inner", [("a", "f4"), ("b", "i4")])])
    new = np.array([((0, 7, 0),)], [("inner", [("b", "i8"), ("added", "f8"), ("a", "f8")])])
    copy_fields(old, new)
    assert new.tolist() == [((3, 7, 2),)]

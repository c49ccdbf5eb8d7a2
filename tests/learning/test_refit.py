"""What is learned. The simulated cells show that the code works; the measured ones, the method."""

import numpy as np
import pytest

from bms_service.calibration.refit import refit
from bms_service.cell.profile import load_profile, save_profile
from bms_service.cell.segments import SEGMENT
from bms_service.simulation.trace import Sensor
from bms_service.telemetry.samples import SAMPLE
from testbed.learning_streams import FAULTS, STREAMS, Recorder, one_stream
from testbed.scenarios import CELLS, cheap, load, rows_of, score
from testbed.support import needs_data
from tests.learning.cells import (
    adoptions,
    cycles,
    ocv_error_v,
    pipeline,
    read,
    string,
    unlike,
    words,
)

PANASONIC = CELLS["Panasonic"]


def test_the_curve_is_learned_and_the_offset_is_not_part_of_it():
    recorder, trace = Recorder(), cycles(string(), 3)
    made = pipeline(recorder)
    estimates = made.step(read(trace), True).estimates

    assert words(estimates, "profile") == ["generic", "learned"]
    assert words(estimates, "learning")[:3] == ["needs_full_charge", "needs_discharge", "refitting"]
    assert words(estimates, "learning")[-1] == "up_to_date"
    assert ocv_error_v(load_profile("li-ion"), unlike()) > 0.04
    assert ocv_error_v(made.profile_of(0), unlike()) < 0.012
    assert recorder.results[-1].verdicts[0].offset_c == pytest.approx(0.02, abs=0.002)


def test_a_standing_load_is_not_taken_for_an_offset():
    recorder = Recorder()
    pipeline(recorder).step(read(cycles(string(), 2, standby_a=0.09), Sensor(1, 0, 0.002, 0.001)))
    assert recorder.results[-1].verdicts[0].offset_c == pytest.approx(0, abs=0.003)


def test_a_worn_cell_is_not_learned_as_a_new_one_with_a_strange_curve():
    made = pipeline()
    made.step(read(cycles(string(health=(0.6,)), 2, to_soc=0.0)))
    assert ocv_error_v(made.profile_of(0), unlike()) < 0.02


def test_a_deep_discharge_corrects_what_shallow_ones_could_not_tell():
    cells, recorder = string(unlike(0.5), health=(0.88,)), Recorder()
    made = pipeline(recorder)
    made.step(read(np.concatenate([cycles(cells, 3, to_soc=0.45), cycles(cells, 1, to_soc=0.0)])))
    shallow, deep = (result.verdicts[0] for result in recorder.results[-2:])
    assert deep.profile is not None
    assert deep.size_sigma < shallow.size_sigma
    assert deep.size == pytest.approx(0.89, abs=0.04)


def test_a_string_shares_one_refit_but_a_different_cell_gets_its_own():
    alike = cycles(string(health=(1.0, 0.96, 1.0), resistance_scale=(0.7, 0.9, 0.6)), 1, 0.1)
    other = string(unlike(1.2)).run(alike["current_a"][:, 0])
    recorder = Recorder()
    made = pipeline(recorder, cells=4)
    made.step(read(np.hstack([alike, other])))
    assert len(recorder.requests) == 1
    assert [verdict.profile for verdict in recorder.results[0].verdicts] == [0, 0, 0, 1]
    assert made.profile_of(2) == made.profile_of(0) != made.profile_of(3)


@pytest.mark.filterwarnings("ignore")
def test_one_absurd_history_does_not_cost_its_neighbour_the_refit():
    recorder = Recorder()
    pipeline(recorder).step(read(cycles(string(), 1)))
    (request,) = recorder.requests
    (good,) = request.histories
    segments = np.frombuffer(good.segments, SEGMENT).copy()
    segments["mean"] = np.nan
    bad = [good.model_copy(update={"segments": data}) for data in (segments.tobytes(), b"", b"x")]
    result = refit(request.model_copy(update={"histories": (*bad, good)}))
    assert [verdict.profile for verdict in result.verdicts] == [None, None, None, 0]


def test_a_fitted_profile_is_left_alone_unless_asked_and_learning_can_be_turned_off(tmp_path):
    save_profile(unlike(), fitted := tmp_path / "fitted.toml")
    samples = read(cycles(string(), 1))
    for settings, refits in (
        ({"profile": str(fitted)}, 0),
        ({"learn": False}, 0),
        ({"capacity_ah": None}, 0),
        ({"profile": str(fitted), "learn": True}, 1),
    ):
        recorder = Recorder()
        estimates = pipeline(recorder, **settings).step(samples, True).estimates
        assert len(recorder.requests) == refits
        assert (words(estimates, "learning") == ["off"]) == (refits == 0)


def test_hinf_gets_a_gain_table_for_its_learned_profile():
    made, trace = pipeline(estimator="hinf"), cycles(string(), 1)
    assert adoptions(made.step(read(trace)))
    assert made.profile_of(0).gains is not None
    assert made.estimates()["soc"][0] == pytest.approx(1, abs=0.03)


def samples_of(log):
    samples = np.zeros(len(log.time_s), SAMPLE)
    for field in ("time_s", "voltage_v", "current_a", "temperature_c"):
        samples[field] = getattr(log, field)
    return samples


@pytest.fixture(scope="module")
def drives():
    return [cheap(load(PANASONIC, name), PANASONIC.capacity_ah) for name in STREAMS["Panasonic"]]


@needs_data
def test_a_measured_cell_is_known_better_by_its_fourth_drive(drives):
    stream, parts = one_stream(drives)
    estimates = pipeline(capacity_ah=PANASONIC.capacity_ah).step(samples_of(stream), True).estimates
    first, *_, fourth = (score(rows_of(stream, part), estimates[part]) for part in parts)
    assert fourth.rmse < 1.2
    assert fourth.coverage >= 90
    assert fourth.width < first.width / 2


@needs_data
def test_a_profile_from_one_spoiled_drive_gives_way_to_sound_ones(drives):
    spoiled = FAULTS["Voltage drops by 80 mV midway"](drives[2], PANASONIC.capacity_ah)
    stream, parts = one_stream([spoiled, *drives[:2], drives[3]])
    estimates = pipeline(capacity_ah=PANASONIC.capacity_ah).step(samples_of(stream), True).estimates
    assert score(rows_of(stream, parts[-1]), estimates[parts[-1]]).rmse < 2


@pytest.fixture(scope="module")
def after_two_drives(drives):
    """The stored state, with a good profile, once the third drive has begun."""
    stream, parts = one_stream(drives)
    made = pipeline(capacity_ah=PANASONIC.capacity_ah)
    made.step(samples_of(stream)[: parts[2].start + 700])
    return made.dump("pack0")


@needs_data
@pytest.mark.parametrize("fault", FAULTS)
def test_a_spoiled_history_does_not_replace_a_good_profile(drives, after_two_drives, fault):
    spoiled = FAULTS[fault](drives[2], PANASONIC.capacity_ah)
    stream, parts = one_stream([*drives[:2], spoiled, drives[3]])
    made = pipeline(capacity_ah=PANASONIC.capacity_ah)
    made.load(after_two_drives)
    good = made.profile_of(0)
    assert good.origin == "learned"

    stepped = made.step(samples_of(stream)[parts[2].start + 700 : parts[3].start + 700], True)
    assert made.profile_of(0) == good
    assert {"needs_sensor_fix", "refitting"} & set(words(stepped.estimates, "learning"))

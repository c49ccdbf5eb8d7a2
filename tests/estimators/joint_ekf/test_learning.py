"""What is learned. The simulated cells show that the code works; the measured ones, the method."""

import numpy as np
import pytest

from bms_service.cell.profile import load_profile, save_profile
from bms_service.runtime.replay.offline import replay_log
from bms_service.simulation.trace import Sensor
from testbed.learning_streams import STREAMS, one_stream
from testbed.scenarios import CELLS, cheap, load, rows_of, score
from testbed.support import needs_data
from tests.estimators.learners import cycles, ocv_error_v, profile_of, read, string, unlike
from tests.estimators.plant import words
from tests.pipeline.rig import CAPACITY_AH, final, pipeline

PANASONIC = CELLS["Panasonic"]


def announcements(stepped):
    return [event.event for event in stepped.events].count("profile_learned")


def test_the_curve_is_learned_and_the_offset_is_not_part_of_it():
    made = pipeline()
    stepped = made.step(read(cycles(string(), 3)), True)
    rows = stepped.estimates
    assert words(rows, "profile") == ["generic", "learned"]
    assert words(rows, "learning") == ["needs_full_charge", "needs_discharge", "up_to_date"]
    assert announcements(stepped) == 1
    assert ocv_error_v(load_profile("li-ion"), unlike()) > 0.04
    assert ocv_error_v(profile_of(made), unlike()) < 0.012
    assert rows["current_offset_a"][-1] / CAPACITY_AH == pytest.approx(0.02, abs=0.002)


def test_a_standing_load_is_not_taken_for_an_offset():
    _, last = final(read(cycles(string(), 2, standby_a=0.09), Sensor(1, 0, 0.002, 0.001)))
    assert last["current_offset_a"] / CAPACITY_AH == pytest.approx(0, abs=0.003)


def test_a_worn_cell_is_not_learned_as_a_new_one_with_a_strange_curve():
    made, _ = final(read(cycles(string(health=(0.6,)), 2, to_soc=0.0)))
    assert ocv_error_v(profile_of(made), unlike()) < 0.02


def test_a_deep_discharge_corrects_what_shallow_ones_could_not_tell():
    cells = string(unlike(0.5), health=(0.88,))
    _, last = final(read(np.concatenate([cycles(cells, 3, 0.45), cycles(cells, 1, 0.0)])))
    assert last["capacity_ah"] / CAPACITY_AH == pytest.approx(0.89, abs=0.04)


@pytest.mark.parametrize(
    ("settings", "profiles"),
    [
        ({"profile": "fitted.toml"}, ["fitted"]),
        ({"learn": False}, ["generic"]),
        ({"capacity_ah": None}, ["generic"]),
        ({"profile": "fitted.toml", "learn": True}, ["fitted", "learned"]),
    ],
)
def test_learning_can_be_turned_off_or_on(tmp_path, monkeypatch, settings, profiles):
    monkeypatch.chdir(tmp_path)
    save_profile(unlike(), "fitted.toml")
    stepped = pipeline(**settings).step(read(cycles(string(), 1)), True)
    learns = "learned" in profiles
    assert words(stepped.estimates, "profile") == profiles
    assert (words(stepped.estimates, "learning") != ["off"]) == learns
    assert announcements(stepped) == learns


def test_what_was_learned_outlives_a_restart_and_is_not_announced_again():
    cells, later = string(), pipeline(0)
    later.load(final(read(cycles(cells, 1)))[0].dump("pack"))
    stepped = later.step(read(cycles(cells, 1)), True)
    assert words(stepped.estimates, "profile") == ["learned"]
    assert announcements(stepped) == 0


def test_turning_learning_off_keeps_what_was_learned():
    cells, later = string(), pipeline(0, learn=False)
    later.load(final(read(cycles(cells, 1)))[0].dump("pack"))
    rows = later.step(read(cycles(cells, 1)), True).estimates
    assert (words(rows, "profile"), words(rows, "learning")) == (["learned"], ["off"])


def test_learning_waits_for_a_faulty_sensor():
    trace = cycles(string(), 2)
    trace["current_a"] *= -1
    rows = pipeline().step(read(trace), True).estimates
    assert words(rows, "learning")[-1] == "needs_sensor_fix"
    assert words(rows, "profile") == ["generic"]


@pytest.mark.parametrize("estimator", ["hinf", "ekf"])
def test_another_estimator_runs_on_the_learned_curve(estimator):
    trace, rmse = cycles(string(), 3), {}
    later = slice(-len(trace) // 3, None)
    for learn in True, False:
        rows = pipeline(estimator=estimator, learn=learn).step(read(trace), True).estimates
        rmse[learn] = np.sqrt(np.mean((rows["soc"] - trace["soc"][:, 0].clip(0, 1))[later] ** 2))
    assert rmse[True] < min(0.02, rmse[False] / 2)


@pytest.fixture(scope="module")
def drives():
    return [cheap(load(PANASONIC, name), PANASONIC.capacity_ah) for name in STREAMS["Panasonic"]]


def scores(drives):
    stream, parts = one_stream(drives)
    replayed = replay_log(stream._replace(soc_ref=None), capacity_ah=PANASONIC.capacity_ah)
    rows = replayed.estimates[np.cumsum(replayed.accepted) - 1]
    return [score(rows_of(stream, part), rows[part]) for part in parts]


@needs_data
def test_a_measured_cell_is_known_better_by_its_fourth_drive(drives):
    first, *_, fourth = scores(drives)
    assert fourth.rmse < 1.2
    assert fourth.coverage >= 90
    assert fourth.width < first.width / 2


FAULTS = {
    "clipped": lambda amps, volts, later: (amps.clip(-3, 3), volts),
    "half bypasses the shunt": lambda amps, volts, later: (amps * (1 - later / 2), volts),
    "the offset jumps": lambda amps, volts, later: (amps + 0.3 * later, volts),
    "reversed": lambda amps, volts, later: (-amps, volts),
    "the voltage drops": lambda amps, volts, later: (amps, volts - 0.08 * later),
}


@needs_data
@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_one_spoiled_drive_gives_way_to_sound_ones(drives, fault, position):
    log, sound = drives[2], [*drives[:2], drives[3], drives[1]]
    later = np.arange(len(log.time_s)) > len(log.time_s) / 2
    current_a, voltage_v = FAULTS[fault](log.current_a, log.voltage_v, later)
    sound.insert(position, log._replace(current_a=current_a, voltage_v=voltage_v))
    assert scores(sound)[-1].rmse < 2

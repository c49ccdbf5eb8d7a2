import numpy as np
import pytest

from bms_service.inspection.diagnosis.sign import response
from bms_service.inspection.files.reader import read_logs
from bms_service.telemetry.sources.settings import Source
from testbed.support import DATA, needs_data
from tests.inspection.files.cycle import CYCLE, advised, assert_is, cycle, written
from tests.inspection.files.reading import read
from tests.inspection.files.test_formats import EXPORTS

PLAIN = "time_s,voltage,current"
CONFIGURED = [Source(invert_current=True)]


def table(header=PLAIN, sign=-1, rows=CYCLE):
    return written(header, lambda r: f"{r.t},{r.v},{sign * r.i}", rows)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("header", "rows", "why"),
    [
        (PLAIN, CYCLE, "answer to the load"),
        ("test_time (s),voltage,current", CYCLE, "answer to the load"),
        (PLAIN, cycle([(40, 1.5)]), "trend"),
        (PLAIN, cycle([(40, -1.0)]), "trend"),
    ],
)
def test_the_voltage_settles_the_sign(tmp_path, header, rows, why, sign):
    result = read(tmp_path, table(header, sign, rows))
    assert_is(result, rows)
    assert why in result.said


def test_the_voltage_overrules_a_testers_habit(tmp_path):
    assert_is(read(tmp_path, table("time/s,Ecell/V,I/A", 1)))


def test_the_services_own_names_keep_their_sign_with_a_warning(tmp_path):
    content = table("time_s,voltage_v,current_a")
    result = read(tmp_path, content)
    assert [row[2] for row in result.rows] == [r.c for r in CYCLE]
    assert_is(read(tmp_path, content, **advised(*result.account.warnings)))


@pytest.mark.parametrize(
    "content", [table(), EXPORTS["BioLogic"], EXPORTS["Maccor with days and mV"]]
)
def test_saying_that_charge_is_positive_never_undoes_the_evidence(tmp_path, content):
    assert_is(read(tmp_path, content, invert_current=True))
    assert_is(read(tmp_path, content, sources=CONFIGURED))


def test_the_flag_still_acts_on_top_of_arbins_sign_and_the_configuration(tmp_path):
    for result in (
        read(tmp_path, EXPORTS["Arbin"], invert_current=True),
        read(tmp_path, table(), sources=CONFIGURED, invert_current=True),
    ):
        assert [row[2] for row in result.rows] == [r.c for r in CYCLE]
        assert "drop --invert-current" in result.said


@pytest.mark.parametrize("header", [PLAIN, "test_time (s),voltage,current"])
def test_with_no_evidence_the_warning_names_what_reverses_it(tmp_path, header):
    content = written(header, lambda r: f"{r.t},3.3,2")
    result = read(tmp_path, content)
    assert (
        read(tmp_path, content, **advised(*result.account.warnings)).rows[0][2]
        == -result.rows[0][2]
    )


def test_naming_the_direction_overrules_all_evidence(tmp_path):
    result = read(tmp_path, table(), columns=(("discharge_current", "current"),))
    assert [row[2] for row in result.rows] == [r.c for r in CYCLE]


def test_a_mode_column_settles_a_steady_current(tmp_path):
    content = written(f"{PLAIN},status", lambda r: f"{r.t},3.3,-2,Discharging")
    assert read(tmp_path, content).rows[0][2] == 2


def test_modes_give_way_once_the_file_shows_signs(tmp_path, monkeypatch):
    monkeypatch.setattr("bms_service.inspection.files.batch.JUDGED_SAMPLES", 10)
    charge = "".join(f"{n},3.3,1,Charge\n" for n in range(20_000))
    drive = "".join(f"{n},3.3,{0.5 if n % 20 else -9},Discharge\n" for n in range(20_000, 20_100))
    drive = drive.replace(",0.5,", ",-0.5,").replace(",-9,", ",0.2,")
    rows = read(tmp_path, f"{PLAIN},mode\n{charge}{drive}").rows
    assert [rows[n][2] for n in (0, 20_000, 20_001)] == [-1, -0.2, 0.5]


@pytest.mark.parametrize("rest", [6, 0])
def test_a_current_with_no_sign_gets_one_for_each_run(tmp_path, rest):
    rows = cycle([(4, 0), (30, 1.5), (rest, 0), (30, -1.0), (rest, 0), (20, 0.8)])
    result = read(tmp_path, written(PLAIN, lambda r: f"{r.t},{r.v},{r.size}", rows))
    assert_is(result, rows)
    assert "has no sign" in result.said


@needs_data
@pytest.mark.parametrize("size", [100, 1000, 10_000])
def test_no_stretch_of_a_measured_log_gets_the_wrong_sign(size):
    """Stretches that cover each log's first 30,000 rows, and overlap by half."""
    verdicts = []
    for folder in sorted((DATA / "charge").iterdir()):
        (log, *_) = read_logs(min(folder.glob("*.csv*")))
        for start in range(0, max(1, min(len(log.time_s), 30_000) - size), size // 2):
            names = "time_s", "current_a", "voltage_v"
            seen = response({name: getattr(log, name)[start : start + size] for name in names})
            assert not (seen.reversed or seen.unsigned), (log.name, start)
            verdicts.append(seen.reversed is False)
    assert np.mean(verdicts) > 0.7


def test_a_voltage_that_recovers_under_a_light_load_is_no_sign_of_a_charge():
    time_s = np.arange(900.0)
    current_a = np.where(time_s < 200, 3.0, 0.4)
    voltage_v = np.where(time_s < 200, 3.3 - time_s / 300, 3.3 - 0.4 * np.exp((200 - time_s) / 60))
    for start in range(0, 800, 50):
        part = {"time_s": time_s, "current_a": current_a, "voltage_v": voltage_v}
        seen = response({name: values[start:] for name, values in part.items()})
        assert not (seen.reversed or seen.unsigned), start

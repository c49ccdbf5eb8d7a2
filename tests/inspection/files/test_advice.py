"""Exports that once misled the reader, and advice that is tried before it is given."""

import numpy as np
import pytest

from bms_service.errors import UserError
from tests.inspection.files.cycle import CYCLE, START_S, advised, assert_is, cycle, written
from tests.inspection.files.reading import read, read_paths


def refusal(folder, content, **options):
    with pytest.raises(UserError) as error:
        read(folder, content, **options)
    return str(error.value)


def test_a_studer_log_gives_its_battery_monitor_and_not_its_inverter(tmp_path):
    content = written(
        "v6.6,XT-Ubat- (MIN) [Vdc],XT-Ibat [Adc],XT-Aux I [],BSP-Ubat [Vdc],BSP-Ibat [Adc],\n"
        ",I3090,I3095,I3054,I7030,I7031,\n,L1,L1-1,L1,1,1,",
        lambda r: f"{r.at:%d.%m.%Y %H:%M},3.5,-9,0,{r.v},{r.c},",
        rows := cycle(period_s=60),
    )
    assert_is(read(tmp_path, content + "P1108,47.00,0.00,\nI3124,1,0,\n"), rows, START_S)


def test_spaces_in_the_names_do_not_split_a_table_of_commas(tmp_path):
    content = written(
        "log 1,U of bank [Vdc],I of bank [Adc],Run time left", lambda r: f"{r.at},{r.v},{r.i},9"
    )
    assert_is(read(tmp_path, content, **advised(refusal(tmp_path, content))))


def test_ve_direct_text_gives_a_sample_for_each_second(tmp_path):
    rows = cycle(period_s=1)
    blocks = (
        b"\r\nPID\t0xA381\r\nV\t%d\r\nI\t%d\r\nT\t21\r\nAlarm\tOFF\r\nChecksum\t%c"
        b":A8DED00F40405\n\r\nH1\t-9000\r\nH2\t-400\r\nChecksum\t%c"
        % (round(1000 * r.v), 1000 * r.c, r.n % 256, 255 - r.n)
        for r in rows
    )
    result = read(tmp_path, b"".join(blocks))
    assert_is(result, rows)
    assert {row[3] for row in result.rows} == {21}


@pytest.mark.parametrize(
    "file",
    [
        lambda name, value: written(
            "entity_id,state,last_changed",
            lambda r: f"sensor.solar_shed_{name},{value(r)},{r.at:%FT%T}.007Z",
        ),
        lambda name, value: written(f'"Time","{name}"', lambda r: f"{r.at},{value(r)}"),
    ],
    ids=["Home Assistant", "a panel each"],
)
def test_a_file_for_each_sensor_is_joined(tmp_path, file):
    (tmp_path / "a.csv").write_text(file("voltage", lambda r: r.v))
    with pytest.raises(UserError, match=r"found no current.*(the|another) file"):
        read_paths(tmp_path / "a.csv")
    (tmp_path / "b.csv").write_text(file("current", lambda r: r.c))
    (tmp_path / "c.csv").write_text(file("temperature", lambda r: 18))
    (tmp_path / "notes.txt").write_text("Downloaded in March.")
    result = read_paths(tmp_path)
    assert_is(result, start_s=START_S)
    assert "notes.txt" in result.account.warnings[0]
    assert result.rows[-1][3] == 18


def test_whole_tables_under_a_dated_title_are_not_taken_for_single_sensors(tmp_path):
    for name, rows in (("a", CYCLE[:30]), ("b", CYCLE[30:])):
        header = "Date,14 March\ntime_s,voltage_v,current_a"
        (tmp_path / name).write_text(written(header, lambda r: f"{r.t},{r.v},{r.i}", rows))
    assert_is(read_paths(tmp_path))


def test_a_voltage_is_not_held_beyond_its_own_file(tmp_path):
    for name, rows in (("voltage", CYCLE[:10]), ("current", CYCLE)):
        (tmp_path / name).write_text(written(f"time,{name}", lambda r: f"{r.at},3.7", rows))
    assert read_paths(tmp_path).rows[-1][0] == START_S + CYCLE[9].t + 900


def test_an_inverter_with_no_header_is_not_offered_its_mains(tmp_path):
    def line(r):
        return f"{r.at:%d/%m/%Y %T} {231 - 3 * r.i} 50.0 {r.v} {max(r.c, 0)} 060 {max(r.i, 0)}"

    content = written(None, line)
    assert_is(read(tmp_path, content, **advised(refusal(tmp_path, content))))


def test_a_fix_names_all_that_the_file_lacks(tmp_path):
    content = written("time_s,Voltage,Voltage,Current,Current", lambda r: f"{r.t},{r.v},,{r.i},7")
    content = content.replace(",,", ",3.5,")
    first = refusal(tmp_path, content).split(" or ")[0]
    assert_is(read(tmp_path, content, **advised(first)))


def test_no_flag_is_offered_where_none_would_help(tmp_path):
    assert "Add --" not in refusal(tmp_path, written(None, lambda r: f"H{r.n % 3};{-r.n}"))


def test_a_solar_day_with_no_sign_is_found_out(tmp_path):
    hours = np.arange(0, 24, 1 / 60)
    current_a = (
        1 + 4 * (hours % 3 < 0.2) - 10 * np.sin((hours - 7) * np.pi / 8).clip(0) * (hours < 15)
    )
    voltage_v = 49.5 - 0.02 * current_a.cumsum() / 60 - 0.12 * current_a
    rows = zip(3600 * hours, voltage_v, np.abs(current_a), strict=True)
    lines = "".join(f"{t:.0f},{v:.3f},{a:.2f},22000\n" for t, v, a in rows)
    result = read(tmp_path, f"time_s,Voltage,Current,Temperature\n{lines}")
    assert "'Current' has no sign" in result.said
    assert sum(min(row[2], 0) for row in result.rows) == pytest.approx(
        current_a.clip(max=0).sum(), rel=0.1
    )
    assert result.rows[0][3] == 22

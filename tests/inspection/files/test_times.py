from datetime import date, timedelta

import numpy as np
import pytest

from bms_service.errors import UserError
from tests.inspection.files.cycle import CYCLE, START_S, advised, assert_is, hms, written
from tests.inspection.files.reading import read


@pytest.fixture(autouse=True)
def _fixed_day(monkeypatch):
    """Of two readings of a date, the reader prefers one that is recent and not in the future."""
    monkeypatch.setattr("bms_service.inspection.files.dates.today", lambda: date(2026, 10, 1))


def timed(header, time, rows=CYCLE):
    return written(f"{header};voltage;current", lambda r: f"{time(r)};{r.v};{r.i}", rows)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y%m%d%H%M%S",
        "%y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y/%-m/%-d %-H:%-M:%-S",
        "%d-%b-%Y %H:%M:%S",
        "%d %B %Y, %H:%M:%S",
        "%b %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %Y %H:%M:%S GMT+0000 (Greenwich Mean Time)",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S,000",
        "%-m/%-d/%y, %-I:%M:%S %p",
        "%y-%m-%d %H:%M:%S",
        "%d-%m-%y %H:%M:%S",
    ],
)
def test_dates_need_no_flag(tmp_path, spelling):
    result = read(tmp_path, timed("time", lambda r: r.at.strftime(spelling)))
    assert_is(result, start_s=START_S)
    assert not result.account.warnings


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("time", lambda r: f"{r.at:%T}"),
        ("time", lambda r: f"{int(f'{r.at:%Y%m%d%H%M%S}'):,}"),
        ("time", lambda r: f"{r.at:%r}"),
        ("time", lambda r: f"{r.at + timedelta(hours=1):%I:%M:%S}"),
        ("time", lambda r: f"{r.at:%M:%S}.0"),
        ("time (mm:ss)", lambda r: f"{r.t // 60}:{r.t % 60:02}"),
        ("time", lambda r: f"{timedelta(seconds=r.t + 86000)}"),
        ("time", lambda r: f"1.{hms(r.t)}"),
        ("time", lambda r: f"{hms(r.t)}:000"),
        ("time", lambda r: f'="{hms(r.t)}.0"'),
        ("Year;Month;Day;Hour;Minute;Second", lambda r: f"{r.at:%Y;%-m;%-d;%-H;%-M;%-S}"),
        ("Date;Time", lambda r: f"{r.at:%F 00:00:00;%T}"),
        ("Time;Date", lambda r: f"{hms(r.step_t)};{r.at}"),
        ("Time;Total Time (s)", lambda r: f"{r.step_t};{r.t}"),
        ("Step;Time (s)", lambda r: f"1;{r.step_t}"),
        ("time;timestamp", lambda r: f"{r.t / 3600};{START_S + r.t}"),
        ("time;timestamp", lambda r: f"{r.n};{r.at}"),
        ("timestamp;uptime_s", lambda r: f"{r.at:%F %H:%M};{r.t}"),
    ],
)
def test_clocks_durations_and_second_columns_settle_themselves(tmp_path, header, time):
    result = read(tmp_path, timed(header, time))
    assert_is(result)
    assert not result.account.warnings


@pytest.mark.parametrize(
    "time",
    [
        lambda r: r.t,
        lambda r: 1000 * r.t + 512,
        lambda r: f"{r.t // 60:02}:{r.t % 60:02}",
        lambda r: f"{46095.5 + r.t / 86400:.9f}",
    ],
)
def test_a_unit_that_is_assumed_is_a_warning_with_its_flag(tmp_path, time):
    result = read(tmp_path, timed("time", time))
    assert_is(result)
    (warning,) = result.account.warnings
    other = read(tmp_path, timed("time", time), **advised(warning))
    assert other.rows != result.rows
    assert not other.account.warnings


@pytest.mark.parametrize(
    ("text", "other_s"),
    [
        ("09/03/2026 10:00:00.250", 1788429600.25),
        ("9/3/2026 10:00 PM", 1773093600),
        ("26-03-14 10:00:00", 1395828000),
        ("09/03/2026 10:00:00+01:00", 1788426000),
    ],
)
def test_one_unclear_date_is_a_warning_whose_format_fits(tmp_path, text, other_s):
    table = f"time,voltage,current\n{text},3.7,0\n"
    (warning,) = read(tmp_path, table).account.warnings
    assert read(tmp_path, table, **advised(warning)).rows[0][0] == other_s


@pytest.mark.parametrize("dates", [("03/04/2026", "03/05/2026"), ("04/03/2026", "05/03/2026")])
def test_a_second_date_far_into_the_file_settles_the_order(tmp_path, monkeypatch, dates):
    monkeypatch.setattr("bms_service.inspection.files.text.HEAD_BYTES", 1)
    rows = [f"{dates[n // 17280]} {hms(5 * n % 86400)},3.7,0\n" for n in range(20_000)]
    result = read(tmp_path, "time,voltage,current\n" + "".join(rows))
    assert [row[0] for row in result.rows] == list(range(1772582400, 1772682400, 5))
    assert not result.account.warnings


def test_dates_that_fit_two_orders_stop_the_run(tmp_path):
    table = "time,voltage,current\n01/02/2026 10:00,3.7,0\n02/01/2026 10:00,3.7,0\n"
    with pytest.raises(UserError, match=r"unclear.*'%d/%m/%Y %H:%M' or"):
        read(tmp_path, table + "03/04/2026 10:00,3.7,0\n")


def test_times_that_cannot_be_read_name_the_flag(tmp_path):
    table = timed("time", lambda r: f"{r.at:day %j of %Y, %Hh%Mm%S}.25")
    with pytest.raises(UserError, match=r"'day 073.*--time-format"):
        read(tmp_path, table)
    assert_is(read(tmp_path, table, time_format="day %j of %Y, %Hh%Mm%S"))


def test_a_long_file_that_is_newest_first_is_reversed(tmp_path):
    rows = "".join(f"{n},3.7,3.6,1,{n}\n" for n in range(40_000, 0, -1))
    result = read(tmp_path, f"time_s,cell 1,cell 2,current,soc_ref\n{rows}")
    assert [row[0] for row in result.rows[::2]] == list(range(1, 40_001))
    assert result.names[:2] == ["pack/1", "pack/2"]


def test_rows_that_share_a_time_are_spread_across_blocks(tmp_path):
    rows = "".join(f"{n // 24},{'ab'[n % 2]},3.7,1\n" for n in range(48_000))
    result = read(tmp_path, f"time_min,cell,voltage,current\n{rows}")
    assert [row[0] for row in result.rows[::2]] == pytest.approx(np.arange(24_000) * 5)

import gzip
import tracemalloc
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from bms_service.errors import UserError
from bms_service.inspection.files.reader import read_batches, read_logs
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import Decoder
from testbed.support import DATA, needs_data
from tests.inspection.files.reading import read

HEADER = "time_s,voltage_v,current_a,temperature_c\n"
BODY = "999.5,3.712,1.204,24.5\n1000.5,3.709,-0.5,25\n"
CLEAN = HEADER + BODY
ROWS = [(999.5, 3.712, 1.204, 24.5), (1000.5, 3.709, -0.5, 25.0)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzipped UTF-16": gzip.compress(GERMAN.encode("utf-16"), mtime=0),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1000,5", "1.000,5"),
    "thousands commas": CLEAN.replace("1000.5", '"1,000.5"'),
    "quoted decimal commas": HEADER + '"999,5","3,712","1,204","24,5"\n"1000,5","3,709","-0,5",25',
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "title": f"Voltage and current of cell 4, Tuesday\nsep=,\n\n{CLEAN}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "zeros from a power cut": CLEAN.replace("1000.5", "\0" * 40 + "1000.5"),
    "code page": ("Time (s),Voltage (V),Current (A),Temp (°C)\n" + BODY).encode("cp1252"),
    "row of units": "Time,Voltage,Current,Temp\nms,mV,mA,°F\n999500,3712,1204,76.1\n"
    "1000500,3709,-500,77",
    "millivolts with thousands": 'time_s,Voltage [mV],I (mA),T (C)\n999.5,"3,712","1,204",24.5\n'
    '1000.5,"3,709",-500,25',
    "units beside numbers": HEADER + "999.5 s,3.712V,1.204 A,24.5 °C\n1000.5,3.709,\u22120.5,25",
    "exponents": HEADER + "9.995e2,3712E-3,+1.204,24.5\n1000.5,3.709,-.5,25.",
    "durations": HEADER + "0:16:39.5,3.712,1.204,24.5\n00:16:40.500,3.709,(0.5),25",
    "a note over two lines": f'note,{HEADER}"a, ""b""\nc",' + BODY.replace("\n1", '\n5" wide,1'),
    "Battery Data Format": "Test Time / s,Voltage / V,Current / A,Surface Temperature T1 / degC\n"
    "999.5,3.712,-1.204,24.5\n1000.5,3.709,0.5,25",
    "its other names": "unix_time_second,test_time_second,voltage_volt,current_ampere,"
    "ambient_temperature_celsius\n7,999.5,3.712,-1.204,24.5\n8,1000.5,3.709,0.5,25",
}


@pytest.mark.parametrize("way", AS_SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, way):
    result = read(tmp_path, AS_SAVED[way])
    assert np.array(result.rows) == pytest.approx(np.array(ROWS), rel=1e-14)
    assert not result.skipped


@pytest.mark.parametrize(
    "time",
    [
        "1773483630",
        "1773483630000",
        "1773483630000000000",
        "2026-03-14T10:20:30Z",
        "2026-03-14 11:20:30+01:00",
        "2026-03-14 10:20:30",
        "2026-03-14 10:20:30 UTC",
        "2026/3/14 10:20:30",
        "14.03.2026 10:20:30",
        "14/03/2026 10:20:30",
        "3/14/26 10:20:30 AM",
    ],
)
def test_times_in_any_spelling(tmp_path, time):
    assert read(tmp_path, f"Timestamp,Voltage,Current\n{time},3.7,1\n").rows[0][0] == 1773483630


def test_iso_times_are_exactly_those_of_python(tmp_path):
    random = np.random.default_rng(1)
    moments = [
        datetime.fromtimestamp(round(time_s, digits), timezone(timedelta(minutes=15 * quarters)))
        for time_s, digits, quarters in zip(
            np.sort(random.uniform(0, 4.2e9, 5000)).tolist(),
            random.integers(0, 7, 5000).tolist(),
            random.integers(-48, 48, 5000).tolist(),
            strict=True,
        )
    ]
    impossible = ["2025-02-29T00:00:00", "2026-04-31T00:00:00", "2026-01-01T25:00:00Z"]
    times = [moment.isoformat() for moment in moments] + impossible
    result = read(tmp_path, HEADER + "".join(f"{time},3.7,1,20\n" for time in times))
    assert [row[0] for row in result.rows] == [moment.timestamp() for moment in moments]
    assert result.skipped == {"malformed": 3}


def test_date_and_time_in_two_columns(tmp_path):
    table = "Date,Time,Voltage,Current\n2026-03-14,23:59:59,3.7,1\n2026-03-15,00:00:01,3.7,1\n"
    assert [row[0] for row in read(tmp_path, table).rows] == [1773532799, 1773532801]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("just some words", "neither a table nor a recording"),
        (bytes(range(256)) * 16, "not text"),
        (b"PK\x03\x04....", "cannot read this workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:10] + b"\xff" * 40, "gzip data is damaged"),
        (b"x" * 5_000_000, "line of over"),
        ('[{"time": 1},', "it is JSON, but damaged"),
        ("time_s,Umess,current_a\n1,3.7,1", r"'Umess'.*--column voltage=2"),
        ("voltage_v,current_a\n3.7,1", "--period-s"),
        ("time_s,voltage_v,Voltage (mV),current_a\n1,3.7,3700,1", "could each be the voltage"),
        ("time_s\tvoltage_v\tcurrent_ma\n1\t12\t1,204", "'1,204'.*decimals or thousands"),
        ("Time,Voltage,Current\n" + "".join(f"46095.4{n}1,3.7,1\n" for n in range(9)), "time_days"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


def test_the_user_names_columns_and_units(tmp_path):
    columns = (("time_min", "Zeit"), ("voltage", "spannung (mv)"), ("current_ma", "Strom"))
    table = "Zeit;Spannung (mV);Strom;voltage\n1,5;3712;-250;9\n"
    result = read(tmp_path, table, columns=columns, invert_current=True)
    assert result.rows == [(90, 3.712, 0.25, None)]
    with pytest.raises(UserError, match=r"'Temp'.*'Zeit'"):
        read(tmp_path, table, columns=(*columns, ("temperature", "Temp")))


def test_the_configured_corrections_reach_tables(tmp_path):
    result = read(tmp_path, CLEAN, sources=[Source(invert_current=True)])
    assert [row[2] for row in result.rows] == [-1.204, 0.5]


def test_a_wide_table_has_a_cell_in_each_column(tmp_path):
    table = "time_s,Voltage,Current,Cell 1 (mV),Cell 2 (mV),Cell 1 Temp\n5,7.4,2,3710,3690,20\n"
    result = read(tmp_path, table + "6,7.4,2,,3680,20\n")
    assert [row[:3] for row in result.rows] == [(5, 3.71, 2), (5, 3.69, 2), (6, 3.68, 2)]
    assert result.names == ["pack/1", "pack/2", "pack/2"]


def test_each_cell_of_a_table_with_no_times_counts_its_own_periods(tmp_path):
    table = "cell,voltage_v,current_a\n" + "a,3.7,1\nb,3.7,1\nb,3.7,1\n" * 20_000
    result = read(tmp_path, table, period_s=2)
    times = [row[0] for row, name in zip(result.rows, result.names, strict=True) if name[-1] == "b"]
    assert times == list(range(0, 80_000, 2))


def test_bad_rows_are_counted_and_shown_and_the_rest_is_kept(tmp_path):
    table = (
        "time_s,voltage_v,current_a,temperature_c,cell\n"
        "1,3.7,1,#REF!,a\n2,oops,1,20,b\n3,nan,1,20,b\n4,3,7,1,20,a\n5,3.7,1,20,x/y\n"
        '6,"3.7,1,20,a\n7,3.6,1,,a\n8,3.7,1'
    )
    result = read(tmp_path, table)
    assert result.rows == [(1, 3.7, 1, None), (7, 3.6, 1, None)]
    assert result.skipped == {"malformed": 4, "non_finite": 1, "bad_name": 1}
    assert "line 3: 2,oops,1,20,b" in result.news


def test_a_gzip_that_is_cut_short_gives_only_whole_rows(tmp_path, caplog):
    whole = gzip.compress(
        (HEADER + "".join(f"{n},3.7,1.25,20.5\n" for n in range(90_000))).encode()
    )
    for cut in range(len(whole) // 2, len(whole) // 2 + 5):
        rows = read(tmp_path, whole[:cut]).rows
        assert len(rows) > 40_000
        assert rows[-1] == (len(rows) - 1, 3.7, 1.25, 20.5)
    assert "cut short" in caplog.text


def test_numbers_are_exactly_those_of_python(tmp_path):
    random = np.random.default_rng(1)
    values = (random.normal(size=20_000) * 10.0 ** random.integers(-9, 9, 20_000)).tolist()
    spellings = [repr, "{:.18e}".format, "{:.4f}".format, "{:.25f}".format]
    texts = [spellings[n % 4](value) for n, value in enumerate(values)]
    table = "time_s,voltage_v,current_a\n" + "".join(f"1,3.7,{text}\n" for text in texts)
    assert [row[2] for row in read(tmp_path, table).rows] == list(map(float, texts))


def test_memory_does_not_grow_with_the_file_and_progress_reaches_its_end(tmp_path):
    peaks = []
    for rows in (1000, 300_000, 1_200_000):
        path, done = tmp_path / "long.csv", []
        path.write_text(HEADER + BODY * (rows // 2))
        tracemalloc.start()
        batches = read_batches(path, Decoder(Roster(), Rejections()), progress=done.append)
        assert sum(len(batch.samples) for batch in batches) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert done[-1] == path.stat().st_size
    assert peaks[2] < 1.2 * peaks[1]


def test_logs_are_split_by_cell_with_their_references(tmp_path):
    path = tmp_path / "two.csv"
    path.write_text("cell,time_s,voltage_v,current_a,soc_ref (%)\na,0,4,1,90\nb,0,3,1,\na,1,4,2,80")
    first, second = read_logs(path)
    assert first.current_a.tolist() == [1, 2]
    assert first.soc_ref.tolist() == [0.9, 0.8]
    assert (second.name, second.soc_ref) == ("two.csv pack/b", None)


@needs_data
def test_an_arbin_export_discharges_what_its_own_counter_says():
    path = DATA / "raw" / "arbin_a123_slow_discharge.csv"
    (log,) = read_logs(path)
    counter_ah = np.loadtxt(path, delimiter=",", skiprows=1, usecols=9)[-1]
    counted_ah = np.sum(log.current_a[1:] * np.diff(log.time_s)) / 3600
    assert counted_ah == pytest.approx(counter_ah, rel=0.002)

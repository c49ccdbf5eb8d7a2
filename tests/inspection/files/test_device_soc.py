"""The device's own SoC, from each kind of file that has one."""

import pytest

from bms_service.inspection.files.reader import TableOptions, read_batches
from tests.inspection.files.reading import read
from tests.telemetry.sources.dialects import decoder_for
from tests.telemetry.sources.test_device_soc import gauges_of


def table(header, row):
    return header + "\n" + "".join(row.format(t=t, ms=1000 * t) + "\n" for t in range(10, 30))


def history(*entities):
    rows = [
        f"sensor.{name},{value + t / 1e4 * (name != 'soc')},2026-03-14T10:00:{t + late}Z\n"
        for name, value, late in entities
        for t in range(10, 50, 5)
    ]
    return "entity_id,state,last_changed\n" + "".join(rows)


READINGS = ("battery_voltage", 3.7, 0), ("battery_current", 1.0, 0)
FILES = {
    "ours": table("time_s,voltage_v,current_a,device_soc", "{t},3.7,1,0.615"),
    "percent": table("Time (s);Voltage;Current;SOC", "{t};3,7;1;61,5"),
    "VRM": "timestamp,Battery Monitor [512],,\nUTC (+00:00),Voltage,Current,State of charge\n"
    + table(",V,A,%", "2026-03-14 10:00:{t},13.2,-1,61.5"),
    "VE.Direct": "V\t13200\r\nI\t-1000\r\nSOC\t615\r\nChecksum\tx\r\n" * 20,
    "Studer": table(
        "v6.10,BSP-Ubat [Vdc],BSP-Ibat [Adc],BSP-SOC [%]", "14.03.2026 10:{t},50.1,-5,61.5"
    ),
    "PX4": table("timestamp,voltage_v,current_a,discharged_mah,remaining", "{ms}000,15,1,0,0.615"),
    "ArduPilot": table("TimeUS,Volt,Curr,CurrTot,RemPct", "{ms}000,15,1,0,61.5"),
    "VESC": table("ms_today;input_voltage;current_in;battery_level", "{ms};40;1;0.615"),
    "Home Assistant": history(*READINGS, ("soc", 61.5, 2)),
}


def gauges(folder, content):
    (path := folder / "input").write_bytes(content.encode())
    decoder = decoder_for()
    batches = read_batches(path, decoder, TableOptions())
    return [soc for samples, _ in batches for soc in gauges_of(samples, decoder)]


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_supplies_it(tmp_path, kind):
    assert gauges(tmp_path, FILES[kind])[-5:] == [0.615] * 5


def test_it_adds_no_sample_to_a_history(tmp_path):
    assert read(tmp_path, FILES["Home Assistant"]).rows == read(tmp_path, history(*READINGS)).rows


@pytest.mark.parametrize(
    ("header", "values"), [("SOC", "---"), ("SOC", "-1"), ("SOC,State of Charge", "61,62")]
)
def test_one_that_is_bad_or_unclear_costs_no_row(tmp_path, header, values):
    content = table(f"time_s,voltage_v,current_a,{header}", f"{{t}},3.7,1,{values}")
    assert gauges(tmp_path, content) == [None] * 20

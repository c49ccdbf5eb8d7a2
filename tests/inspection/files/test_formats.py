"""Each export is read as saved. The layouts follow public samples; the values are invented."""

import json

import pytest

from bms_service.errors import UserError
from tests.inspection.files.cycle import CYCLE, START_S, advised, assert_is, hms, written
from tests.inspection.files.reading import read


def neware_levels(r):
    summary = f",{r.n},CC DChg,00:10:00,0.25,3.9,3.8,1,2\n" * (r.step_t == 30)
    return f"{summary},,{r.n},{hms(r.step_t)},{hms(r.t)},{r.c},{r.v},{r.at}"


def influx(field, value, tags=""):
    return written(
        "#group,false,false,true,false,false,true,true\n#default,mean,,,,,,\n"
        ",result,table,_start,_time,_value,_field,_measurement",
        lambda r: f",,0,2026-03-14T00:00:00Z,{r.at:%FT%TZ},{value(r)},{field},shed{tags}",
    )


EXPORTS = {
    "Arbin": written(
        "Data Point,Date Time,Test Time (s),Step Time (s),Cycle Index,Current (A),Voltage (V)",
        lambda r: f'{r.n},"\t{r.at:%m/%d/%Y %T}.558",{r.t},{r.step_t},1,{r.c},{r.v}',
    ),
    "Arbin with no units": written(
        "Data_Point,Test_Time,DateTime,Step_Time,Step_Index,Current,Voltage",
        lambda r: f"{r.n},{r.t},{START_S + r.t},{r.step_t},1,{r.c},{r.v}",
    ),
    "Landt": written(
        "channel_index,step_index,test_time_s,step_time_s,current_A,voltage_V,step_name",
        lambda r: f"1,1,{r.t},{r.step_t},{r.c},{r.v},{r.mode('rest', 'CC_Dchg', 'CC_Chg')}",
    ),
    "Maccor in minutes, with no sign": written(
        "Today's Date\t03/28/2026\nRec\tStep\tTestTime\tCurrent [A]\tVoltage [V]\tMd\tDPT Time",
        lambda r: f"{r.n}\t1\t{r.t / 60}\t{r.size}\t{r.v}\t{r.mode(*'RDC')}\t{r.at:%-m/%d/%Y %r}",
    ),
    "Maccor with days and mV": written(
        "Rec#\tCyc#\tTestTime\tmAmp-hr\tmAmps\tVolts\tState",
        lambda r: (
            f"{r.n}\t0\t  0d 00:{r.t // 60:02}:{r.t % 60}.5\t0\t{1e3 * r.size}\t"
            f"{1e3 * r.v:.1f}\t{r.mode(*'RDC')}"
        ),
    ),
    "Maccor with a sign": written(
        "Today's Date ,28-Nov-23\nRec,Cycle C,Test Time (sec),Current,Voltage,DPT Time,Temp 1",
        lambda r: f"{r.n},1,{r.t},{r.c},{r.v},{r.at:%d-%b-%y %r},22.2",
    ),
    "Neware": written(
        "DataPoint,Step Index,Step Type,Time,Total Time,Current(A),Voltage(V),Date",
        lambda r: f"{r.n},1,Rest,{hms(r.step_t)},{hms(r.t)},{r.c},{r.v},{r.at}",
    ),
    "Neware in three levels": written(
        "Cycle Index,Chg. Cap.(Ah),Chg. Time\n,Step Index,Step Type,Step Time,End Voltage(V)\n"
        ",,DataPoint,Time,Total Time,Current(A),Voltage(V),Date\n1,0.5,00:40:00",
        neware_levels,
    ),
    "Neware with absolute times": written(
        "Record Index,Status,Step,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time",
        lambda r: f"{r.n},Rest,1,{1e3 * r.c},{r.v},{hms(r.step_t)}.000,{r.at}",
    ),
    "Neware in Chinese": written(
        "\u6570\u636e\u5e8f\u53f7,\u65f6\u95f4,\u603b\u65f6\u95f4,\u7535\u6d41(A),\u7535\u538b(V)",
        lambda r: f"{r.n},{hms(r.step_t)},{hms(r.t)},{r.c},{r.v}",
    ).encode("gb18030"),
    "BioLogic": written(
        "EC-Lab ASCII FILE\nNb header lines : 304\n\ncurrent/potential   current   current\n"
        + "lim1_type           Time                Ecell\n" * 300
        + "mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\tP/W\tTemperature/\u00b0C\t",
        lambda r: f"1\t{r.t:.6E}\t7\t{r.v:.6E}\t{1e3 * r.c:.6E}\t0\t2.3E+001".replace(".", ","),
    ).encode("cp1252"),
    "BioLogic with dates": written(
        "Ns\ttime/s\tEcell/V\tI/mA\tstep time/s",
        lambda r: f"0\t{r.at:%m/%d/%Y %T}.707\t{r.v}\t{1e3 * r.c}\t{r.step_t}",
    ),
    "Basytec": written(
        "~Resultfile from Basytec Battery Test System\n~\n"
        "~Time[h] DataSet DateTime t-Step[h] Command U[V] I[A] T1[\u00b0C] State",
        lambda r: (
            f"{r.t / 3600} {r.n} {r.at:%d.%m.%Y %T} 0 "
            f"{r.mode('Pause', 'Discharge', 'Charge')} {r.v} {r.c} 25 1"
        ),
    ),
    "Digatron": written(
        "Nominal Voltage, 3.6\nNominal Current, 3\n\n"
        "Time Stamp,Step,Status,Prog Time,Step Time,Voltage,Current,Temperature,\n"
        ",,,,,[V],[A],[C],",
        lambda r: (
            f"{r.at:%m/%d/%Y %r},2,{r.mode('PAU', 'DCH', 'CHA')},{hms(r.t + 90000)}.386,"
            f"{hms(r.step_t)},{r.v},{r.c},24,"
        ),
    ),
    "Novonix in quotes": written(
        '[Summary]\nCell: a\n[Data]\n"Date and Time,Run Time (h),Current (A),Potential (V)"',
        lambda r: f'"{r.at:%F %r},{r.t / 3600},{r.c},{r.v}"',
    ),
    "Bitrode": written(
        '"Total Time, S","Loop Counter #1","Step time, S","Current, A","Voltage, V","Mode"',
        lambda r: f"{r.t},1,{r.step_t},{r.c},{r.v},{r.mode('REST', 'DCHG', 'CHRG')}",
    ),
    "ZKE": written(
        "-----EB Tester Software-----\n*Step,Mode,Capacity\n*1-1,D-CC,0.62\nTime(S),Cur(A),Vol(V)",
        lambda r: "*1-2,Wait,0\n" * (r.n == 35) + f"{r.t},{r.size},{r.v}",
    ),
    "Victron VRM, newest first": written(
        "timestamp,Solar Charger [260],,Battery Monitor [512],,\n"
        "Europe/Amsterdam (+01:00),Voltage,Current,Voltage,Starter battery voltage,Current\n"
        ",V,A,V,V,A",
        lambda r: f"{r.at:%F %H:%M}:{r.at.second + 7},4.4,7,,,\n{r.at},4.4,7,{r.v},12,{r.c}",
        CYCLE[::-1],
    ),
    "VESC, over midnight": written(
        "ms_today;input_voltage;temp_motor;current_motor;current_in;",
        lambda r: f"{(START_S + r.t) % 86400}000;{r.v};60;30;{r.i};",
    ),
    "PX4": written(
        "timestamp,voltage_v,voltage_filtered_v,current_a,voltage_cell_v[0],voltage_cell_v[1]",
        lambda r: f"{r.t + 20}000000,{r.v},4,{r.i},0,0",
    ),
    "ArduPilot": written(
        "TimeUS,Instance,Volt,VoltR,Curr,CurrTot", lambda r: f"{r.t}000000,0,{r.v},4,{r.i},7"
    ),
    "iCharger": written(
        "@Model:X6; Fireware:V2",
        lambda r: (
            "$128;1;2;30;31;0;0;0;9\n" * (r.n == 9)
            + f"$1;2;{r.t}000;2;0;{100 * r.c:.0f};12100;4000;0;300;0;{1e3 * r.v:.0f};0;0;17"
        ),
    ),
    "InfluxDB": influx("current", lambda r: r.c)
    + f"\n{influx('firmware', lambda r: 'v2')}\n{influx('voltage', lambda r: r.v)}",
}
OTHERS = {
    "line protocol": written(
        None, lambda r: f"battery,host=pi voltage={r.v},current={r.i},n=3i {START_S + r.t}000000000"
    ),
    "Grafana, a row for each value": written(
        '"Time","Metric","Value"',
        lambda r: f"{r.at},Battery voltage,{r.v} V\n{r.at},Battery current,{1e3 * r.i} mA",
    ),
    "Grafana, units by the row": written(
        '"Time","shed.mean_voltage","shed.mean_current"',
        lambda r: f"{r.at},{r.v} V," + (f"{r.i} A" if r.size > 1 else f"{1e3 * r.i:.0f} mA"),
    ),
    "Grafana, joined": written(
        '"Time","Voltage","Current"',
        lambda r: f"{START_S + r.t}000,{r.v},\n{START_S + r.t}900,,{r.i}",
    ),
    "JSON Lines": written(
        None, lambda r: json.dumps({"time_s": r.t, "voltage_v": r.v, "current_a": r.i})
    ),
    "nested JSON Lines": written(
        None, lambda r: json.dumps({"ts": f"{r.at}", "battery": {"volts": r.v, "amps": r.c}})
    ),
    "a JSON document": json.dumps(
        {
            "name": "a",
            "data": [{"timeMs": 1e3 * r.t, "vBat": r.v, "currentmA": 1e3 * r.i} for r in CYCLE],
        },
        indent=1,
    ),
    "millis": written(
        "Starting...\nmillis,busvoltage,loadvoltage,current_mA",
        lambda r: f"{r.t}512,{r.v},4,{1e3 * r.i}",
    ),
    "a serial monitor": written(
        "23:39:59.001 -> voltage;current", lambda r: f"{r.at:%T}.123 -> {r.v};{r.i}"
    ),
    "labels": written(None, lambda r: f"{r.at:%T}.123 -> Voltage:{r.v},Current:{r.i}"),
    "labels after a date": written(
        None, lambda r: f"[{r.at:%d/%m/%Y %T}] V = {r.v} V  I = {1e3 * r.i} mA  T = 21 C"
    ),
    "labels on their own lines": written(
        "Hello!\nMeasuring voltage and current with INA219 ...",
        lambda r: (
            f"Time: {r.t} s\nBus Voltage:   {r.v} V\nShunt Voltage: 0.2 mV\n"
            f"Load Voltage: 4.0 V\nCurrent:       {1e3 * r.i} mA\nPower: 3 mW\n"
        ),
    ),
    "a solar controller": written(
        "datetime,PV voltage,PV current,battery voltage,battery current,load voltage,load current",
        lambda r: f"{r.at},18,1,{r.v},{max(r.c, 0)},4,{max(r.i, 0)}",
    ),
    "two meters": written(
        "time_s,Voltage,Charge Current,Discharge Current",
        lambda r: f"{r.t},{r.v},{max(r.c, 0)},{max(r.i, 0)}",
    ),
    "power": written(
        "Time (s),Volts (mV),Power (mW)", lambda r: f"{r.t},{1e3 * r.v},{1e3 * r.v * r.i}"
    ),
    "German": written(
        "Datum;Uhrzeit;Spannung [V];Strom [A]",
        lambda r: f"{r.at:%d.%m.%Y;%T};" + f"{r.v};{r.c}".replace(".", ","),
    ),
    "a header that comes again": written(
        "time_s,voltage,current",
        lambda r: "# restarted\ntime_s,voltage,current\n" * (r.n == 9) + f"{r.t},{r.v},{r.i}",
    ),
    "an empty name": written(
        "Cell,Cell ID,Total Time (Seconds),Voltage (mV),Current (mA)",
        lambda r: f"1,,{r.t},{1e3 * r.v},{1e3 * r.c}",
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_a_known_export_is_named_and_read_as_saved(tmp_path, name):
    result = read(tmp_path, EXPORTS[name])
    assert_is(result)
    assert name.split()[0].strip(",") in result.said.partition("\n")[0]
    assert len(result.account.warnings) == (name == "ZKE")


@pytest.mark.parametrize("name", OTHERS)
def test_an_owners_log_is_read_as_saved(tmp_path, name):
    result = read(tmp_path, OTHERS[name])
    assert_is(result)
    assert not result.account.warnings


def test_the_account_gives_columns_units_sign_span_and_charge(tmp_path):
    assert read(tmp_path, EXPORTS["Maccor in minutes, with no sign"]).account.lines() == [
        f"Read {tmp_path / 'input'} as a Maccor export",
        "  Time         'TestTime' in min, as 'DPT Time' shows",
        "  Voltage      'Voltage [V]' in V",
        "  Current      'Current [A]' in A",
        "  Temperature  none",
        "  Sign         from the mode in 'Md'",
        "  Span         0.61 h, a sample every 30 s",
        "  Charge       0.250 Ah in, 0.375 Ah out",
    ]


@pytest.mark.parametrize(
    "table",
    [
        written("Hello, world", lambda r: f"{r.t}512,{r.v},{1e3 * r.i}"),
        written(None, lambda r: f"{r.at};{r.i};{r.v}".replace(".", ",")),
        written(None, lambda r: f"{r.at:%T}.123 -> {r.v} {r.c}"),
    ],
)
def test_with_no_header_the_advice_names_columns_by_number(tmp_path, table):
    with pytest.raises(UserError, match="no header") as error:
        read(tmp_path, table)
    assert_is(read(tmp_path, table, **advised(str(error.value))))


def test_equal_headers_are_chosen_by_number(tmp_path):
    table = written("time_s,Voltage,Voltage,Current", lambda r: f"{r.t},{r.v},9,{r.i}")
    with pytest.raises(UserError, match="voltage=2 or --column voltage=3"):
        read(tmp_path, table)
    assert_is(read(tmp_path, table, columns=(("voltage", "2"),)))


def test_unused_channels_are_left_out_but_a_dead_cell_is_not(tmp_path):
    header = "time_s\tAvgAmps\tPackVolts\t" + "\t".join(f"Cell{n}Volts" for n in range(1, 6))
    result = read(tmp_path, written(header, lambda r: f"{r.t}\t{r.i}\t8\t{r.v}\t0\t3.9\t0\t65.535"))
    assert result.names[:4] == ["pack/1", "pack/2", "pack/3", "pack/1"]
    assert "'Cell4Volts' and 'Cell5Volts' hold no cell's voltage" in result.said


def test_batteries_that_take_turns_are_kept_apart(tmp_path):
    table = written("time_s,module,volts,amps", lambda r: f"{r.t},a,{r.v},{r.i}\n{r.t},b,3.3,0")
    assert read(tmp_path, table).names == ["a/1", "b/1"] * len(CYCLE)


def test_a_temperature_in_rows_of_its_own_holds_across_blocks(tmp_path):
    rows = "".join(f"{n},3.7,1,\n" + f"{n}.5,,,-8.5\n" * (n % 50 == 0) for n in range(30_000))
    result = read(tmp_path, f"time_s,voltage,current,temperature\n{rows}")
    assert [row[3] for row in result.rows] == [None] + [-8.5] * 29_999
    assert not result.skipped


def test_more_fields_than_headers_are_read_only_if_the_voltage_is_in_place(tmp_path):
    header = "Time (s),Battery Voltage(V),Battery Current(A)"
    result = read(tmp_path, written(header, lambda r: f"{r.t},{r.v},{r.i},ok"))
    assert_is(result)
    assert "4 fields, but there are 3 headers" in result.said
    for line in lambda r: f"{r.n},{r.t},{r.v},{r.i}", lambda r: f"{r.t},{r.v},1".replace(".", ","):
        with pytest.raises(UserError, match="4 fields, but there are 3 headers"):
            read(tmp_path, written(header, line))


def test_a_load_beside_a_battery_current_that_may_be_net_is_pointed_out(tmp_path):
    table = written(
        "time_s,battery voltage,battery current,load current",
        lambda r: f"{r.t},{r.v},{2 - r.i},2",
    )
    warning = read(tmp_path, table).account.warnings[0]
    assert_is(read(tmp_path, table, **advised(warning)))


def test_a_sensor_that_fails_for_a_time_is_not_held(tmp_path):
    result = read(
        tmp_path, written("time_s,V,I", lambda r: f"{r.t},{r.v if r.n < 20 else ''},{r.i}")
    )
    assert (len(result.rows), result.skipped) == (19, {"non_finite": 55})
    assert "'V' is missing or infinite in line 21" in result.news


def test_a_header_that_ends_in_a_delimiter_does_not_cost_the_last_row(tmp_path):
    assert_is(read(tmp_path, EXPORTS["BioLogic"].rstrip()))

import csv
import re
import socket
import tomllib
from collections import defaultdict

import pytest

from bms_service.cli import replay
from bms_service.errors import UserError
from bms_service.runtime.config import load_config
from testbed.support import DATA
from tests.inspection.recognition.bridges import BRIDGES, HOUSEHOLD, each, messages
from tests.runtime.setup.support import check, init, save


def jk(now, node="jk", name="", sign=-1):
    values = each("cell_voltage_{}", now.cells) | {"current": sign * now.a, "total_voltage": now.v}
    return {f"{node}/sensor/{name}{key}/state": value for key, value in values.items()}


def shunt(volts):
    return lambda now: {"van/battery": {"voltage": round(volts - 0.003 * now.a, 2), "amps": now.a}}


@pytest.fixture
def run(tmp_path):
    """Gives what `bms init` printed, and the configuration."""

    def run(write, *flags, answers=None, **state):
        path = save(tmp_path / "traffic.txt", messages(write, **state))
        report = init(path, "--out", tmp_path / "bms.toml", *flags, answers=answers)
        return report, load_config(tmp_path / "bms.toml")

    return run


def replayed(path, config):
    """Each pack's last estimate of each cell."""
    out = config.with_suffix(".csv")
    replay.command([path], config=config, out=out)
    packs = defaultdict(dict)
    with out.open() as file:
        for row in csv.DictReader(file):
            packs[row["pack"]][row["cell"]] = row
    return packs


def test_a_jk_bms_needs_only_its_capacity(run, tmp_path):
    report, config = run(lambda now: jk(now) | HOUSEHOLD, "--capacity-ah", 100)
    assert "4 cells in series" in report
    assert "positive is charge: the voltage fell" in report
    assert "UNPROVEN" not in report
    assert [source.given() for source in config.sources] == [
        {"preset": "esphome-jk-bms", "device": "jk"}
    ]
    path, written = tmp_path / "traffic.txt", tmp_path / "bms.toml"
    assert check(path, "--config", written).endswith("No problem found.\n")
    cells = replayed(path, written)["jk"]
    assert [(float(c["current_a"]), c["status"]) for c in cells.values()] == [(40, "ok")] * 4
    assert all(0.25 < float(cell["soc"]) < 0.8 for cell in cells.values())


@pytest.mark.parametrize(
    ("volts", "flags", "expected"),
    [
        (13.2, (), ("lfp", 4)),
        (26.4, (), ("lfp", 8)),
        (52.7, (), ("lfp", 16)),
        (49.4, ("--profile", "LiFePO4"), ("LiFePO4", 15)),
        (12.3, (), ("lead-acid", 1)),
        (3.9, (), ("li-ion", 1)),
        (52.7, ("--profile", "li-ion", "--cells-in-series", 14), ("li-ion", 14)),
    ],
)
def test_the_chemistry_and_the_series_count(run, volts, flags, expected):
    _, config = run(shunt(volts), "--capacity-ah", 10, *flags)
    settings = config.settings_for("van-battery", "1")
    assert (settings.profile, settings.cells_in_series) == expected


@pytest.mark.parametrize(
    ("write", "flags", "message"),
    [
        (jk, (), "give --capacity-ah"),
        (jk, ("--capacity-ah", 100_000), "looks like mAh.*--capacity-ah 100$"),
        (shunt(12.7), ("--capacity-ah", 50), "--profile lead-acid or --profile lfp --cells-in"),
        (shunt(4.05), ("--capacity-ah", 3, "--profile", "lfp"), "give --profile li-ion"),
        (shunt(52.7), ("--capacity-ah", 3, "--cells-in-series", 1), "--cells-in-series 16"),
        (jk, ("--capacity-ah", 100, "--full-v", 5), "full_v"),
        (lambda now: HOUSEHOLD, (), "no battery telemetry"),
        (lambda now: each("b/cell{}", now.cells), (), "no current was found"),
    ],
)
def test_with_no_terminal_it_names_what_is_missing(run, tmp_path, write, flags, message):
    with pytest.raises(UserError, match=message):
        run(write, *flags)
    assert not (tmp_path / "bms.toml").exists()


def test_on_a_terminal_it_asks(run):
    def write(now):
        return jk(now, name="a_") | jk(now.half, name="b_")

    answers = ["http://x", "broker.lan", "", "lots", "280 Ah", "agm", "lfp", "100000 mAh", "y"]
    report, config = run(write, answers=answers)
    assert all(words in report for words in ("mqtt://HOST", "give a number", "agm cannot read"))
    assert config.mqtt.broker == "mqtt://broker.lan"
    assert [config.settings_for(pack, "1").capacity_ah for pack in ("jk-a", "jk-b")] == [280, 100]
    assert config.bank_packs == {"bank": ("jk-a", "jk-b")}


@pytest.mark.parametrize(
    ("flags", "answers", "inverted", "unproven"),
    [
        ((), None, False, True),
        (("--invert-current",), None, True, True),
        ((), ["none", "y"], True, False),
        ((), ["none", "n"], False, False),
        ((), ["none", ""], False, True),
    ],
)
def test_a_look_alike_under_a_steady_load(run, tmp_path, flags, answers, inverted, unproven):
    flags = "--capacity-ah", 100, "--profile", "lfp", *flags
    report, config = run(lambda now: jk(now, sign=1), *flags, answers=answers, steady=True)
    assert config.sources[0].invert_current == inverted
    written = (tmp_path / "bms.toml").read_text()
    assert ("UNPROVEN" in report.split("discharging?")[-1]) == ("UNPROVEN" in written) == unproven


@pytest.mark.parametrize("sign", [1, -1])
def test_a_daly_gets_one_sign_through_either_bridge(run, tmp_path, sign):
    def write(now):
        first = each("BMS01/Pack_Cells_Voltage/Cell_{}", now.cells) | {
            "BMS01/Pack_Current": sign * now.a
        }
        return (
            first
            | each("daly_bms/cell_voltages/{}", now.cells)
            | {"daly_bms/soc/current": sign * now.a}
        )

    _, config = run(write, "--capacity-ah", 100, steady=True)
    assert [source.current_gain for source in config.sources] == [sign, sign]


def test_one_flag_is_for_the_packs_that_it_can_be_true_of(run):
    def write(now):
        return jk(now) | shunt(52.7)(now) | {"toy/battery": {"volts": 4.0, "amps": 0.1}}

    _, config = run(write, "--capacity-ah", 100, "--profile", "lfp", "--cells-in-series", 16)
    settings = [config.settings_for(pack, "1") for pack in ("jk", "van-battery", "toy-battery")]
    assert [(s.profile, s.cells_in_series) for s in settings] == [
        ("lfp", 1),
        ("lfp", 16),
        ("li-ion", 1),
    ]


@pytest.mark.parametrize(
    ("write", "pack", "typed", "reserve_v"),
    [
        (jk, "jk", ["12"], 3.0),
        (jk, "jk", ["3,1 V"], 3.1),
        (jk, "jk", ["48", "nan", "soon", "12.4"], 3.1),
        (jk, "jk", [""], None),
        (shunt(52.7), "van-battery", ["48"], 3.0),
    ],
)
def test_it_asks_where_the_inverter_stops(run, write, pack, typed, reserve_v):
    series = ("--cells-in-series", 16) * (write is not jk)
    report, config = run(
        write, "--capacity-ah", 100, "--profile", "lfp", *series, answers=["none", *typed]
    )
    assert config.settings_for(pack, "1").reserve_v == reserve_v
    assert report.count("V, or none") == len(typed) - 1


def test_it_replaces_nothing_unasked(run, tmp_path):
    (tmp_path / "bms.toml").write_text("# mine")
    for answers in (None, [""]):
        with pytest.raises(UserError, match="exists"):
            run(jk, "--capacity-ah", 100, answers=answers)
    assert (tmp_path / "bms.toml").read_text() == "# mine"
    assert run(jk, "--capacity-ah", 100, answers=["y", "none", ""])[1].sources


def test_a_password_stays_out_of_the_file(run, tmp_path):
    (tmp_path / "bms.password").write_text("another")
    report, config = run(jk, "--capacity-ah", 100, "--broker", "mqtt://me:s%23cret@host:1884")
    assert "cret" not in report + (tmp_path / "bms.toml").read_text()
    assert (config.mqtt.broker, config.mqtt.credentials()) == ("mqtt://host:1884", ("me", "s#cret"))
    assert config.mqtt.password_file.stat().st_mode & 0o077 == 0
    assert (tmp_path / "bms.password").read_text() == "another"


def test_names_stay_text(run, tmp_path):
    name = 'a"\x1b[2J]\\=é'
    report, config = run(
        lambda n: {"x/battery": {name: {"volts": n.v, "amps": n.a}}}, "--capacity-ah", 9
    )
    assert "\x1b" not in report
    assert len(config.sources) == 1


def test_the_services_own_format_gets_its_corrections(run):
    def write(now):
        return {"bms/p/telemetry": {"current_a": -now.a, "voltages_v": now.mv}}

    _, config = run(write, "--capacity-ah", 100)
    assert config.cell.profile == "lfp"
    assert [s.given() for s in config.sources] == [
        {"pack": "p", "invert_current": True, "voltage_scale": 0.001}
    ]


def test_a_table(tmp_path):
    rows = "".join(f"{10 * n},{52.7 - 0.1 * (n // 4 % 2)},{9 * (n // 4 % 2)}\n" for n in range(40))
    (tmp_path / "log.csv").write_text(f"time,voltage,current\n{rows}")
    report = init(tmp_path / "log.csv", "--out", tmp_path / "bms.toml", "--capacity-ah", 100)
    assert report.startswith("Read ")
    cell = tomllib.loads((tmp_path / "bms.toml").read_text())["cell"]
    assert cell == {"profile": "lfp", "cells_in_series": 16, "capacity_ah": 100}


@pytest.mark.parametrize("name", ["registers", "packs and their sum", "two unsigned currents"])
def test_an_invented_bridge_through_replay(run, tmp_path, name):
    write, sensors, *_ = BRIDGES[name]
    _, config = run(write, "--capacity-ah", 100)
    packs = replayed(tmp_path / "traffic.txt", tmp_path / "bms.toml")
    assert tuple(map(len, packs.values())) == sensors
    assert [
        float(cells["01" if name == "registers" else "1"]["current_a"]) for cells in packs.values()
    ] == [40, 20][: len(packs)]
    assert len(config.banks) == len(sensors) - 1


CASES = DATA.parent / "cases" / "bridges"
JK = [(4, 3.27, 21.4)]
# Each pack's cells, voltage and temperature, and what must be said.
RIGHT = {
    "ant_esphome_steady": (JK, "UNPROVEN: positive is discharge"),
    "batmon_group": ([(4, 3.28, None)] * 2, "a bank of battery1, battery2"),
    "batmon_with_smartshunt": ([(4, 3.28, None), (1, 13.15, None)], "seem to measure one"),
    "battery_emulator": ([(96, 3.84, 18)], "li-ion"),
    "bmspace": ([(4, 3.27, None)] * 2, "in mV"),
    "daly2mqtt": ([(4, 3.27, None)], "lfp"),
    "daly_cli_steady": ([(4, 3.28, None)], "UNPROVEN: positive is discharge"),
    "diybms_minus39": ([(8, 3.27, None)], "no temperature"),
    "diybms_pzem017_unsigned": ([(8, 3.27, None)], "Problem.*the current has no sign"),
    "esphome_ina226_steady": ([(1, 12.41, None)], "lead-acid"),
    "esphome_ina3221": ([(3, 3.77, None)], "3 separate batteries"),
    "ha_statestream": ([(4, 3.28, None)], "lfp"),
    "jk_plus_jbd_like": (JK * 2, "lfp"),
    "jk_two_named": (JK * 2, "lfp"),
    "mppsolar_inverter": ([(1, 52.3, None)], "16 cells in series"),
    "opendtu_onbattery": ([(8, 3.28, None)], "lfp"),
    "signalk": ([(1, 13.12, 18)], "4 cells in series"),
    "solar_assistant": ([(1, 52.3, 19.5)], "16 cells in series"),
    **dict.fromkeys(
        ("tasmota_isl28022", "tasmota_so52_reboot_no_ntp"), ([(1, 3.75, 3.5)], "li-ion")
    ),
    **dict.fromkeys(("victron_bridged_prefix", "victron_cell_format2"), ([(4, 3.27, None)], "lfp")),
    **dict.fromkeys(
        ("ant_esphome_switched", "jbd_esphome", "jk_mac_suffix", "jk_prefix_levels"), (JK, "lfp")
    ),
}
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="no recordings in ../shared/cases")


@needs_cases
@pytest.mark.parametrize("name", RIGHT)
def test_recordings_in_real_bridges_shapes(name, tmp_path):
    (expected, words), path = RIGHT[name], CASES / f"{name}.txt"
    capacity_ah = 3 if 3.7 < expected[0][1] < 3.8 else 100
    assert re.search(words, init(path, "--out", tmp_path / "c.toml", "--capacity-ah", capacity_ah))
    packs = replayed(path, tmp_path / "c.toml")
    for cells, (count, voltage_v, temperature_c) in zip(packs.values(), expected, strict=True):
        assert len(cells) == count
        for cell in cells.values():
            assert float(cell["voltage_v"]) == pytest.approx(voltage_v, rel=0.008)
            assert 0 < float(cell["current_a"]) <= 40
            assert float(cell["temperature_c"] or "nan") == pytest.approx(
                temperature_c or float("nan"), nan_ok=True
            )
            assert (cell["status"], cell["alarms"]) == ("ok", "")


@needs_cases
def test_two_batteries_on_one_set_of_topics_are_refused(tmp_path):
    with pytest.raises(UserError, match=r"2 batteries share the same topics.*name: bms0 current"):
        init(CASES / "jk_two_subdevices.txt", "--out", tmp_path / "c.toml", "--capacity-ah", 100)


def nodes(now, chip="INA219"):
    """A Tasmota node on each cell of a string, with gains that differ by a few percent."""
    chips = (
        {"Voltage": v + 0.5, "Current": now.a / 20 * (1 + n / 70)} for n, v in enumerate(now.cells)
    )
    return each("tele/cell{}/SENSOR", [{chip: readings} for readings in chips])


@pytest.mark.parametrize(
    ("answers", "sizes"), [(None, [4]), (["none", "y"], [4]), (["none", "n", "n"], [1] * 4)]
)
def test_equal_currents_on_separate_bridges_are_offered_as_a_string(run, tmp_path, answers, sizes):
    run(nodes, "--capacity-ah", 3, "--profile", "li-ion", answers=answers)
    path, written = tmp_path / "traffic.txt", tmp_path / "bms.toml"
    assert [len(cells) for cells in replayed(path, written).values()] == sizes
    assert check(path, "--config", written).endswith("No problem found.\n")


def test_bridges_that_each_number_their_one_chip_make_a_string_too(run, tmp_path):
    run(lambda now: nodes(now, "INA226-1"), "--capacity-ah", 3)
    packs = replayed(tmp_path / "traffic.txt", tmp_path / "bms.toml")
    assert list(packs["string"]) == ["cell1", "cell2", "cell3", "cell4"]


def test_a_wrong_sign_on_a_string_of_bridges_is_put_right_on_each(run, tmp_path):
    run(nodes, "--capacity-ah", 3)
    path, written = tmp_path / "traffic.txt", tmp_path / "bms.toml"
    written.write_text(written.read_text().replace("\npack =", "\ninvert_current = true\npack ="))
    report = check(path, "--config", written)
    entries = tomllib.loads(report[report.index("\n# ") :])["sources"]
    assert [entry["invert_current"] for entry in entries] == [False] * 4


@pytest.mark.parametrize("answers", [None, ["none", "y"]])
def test_a_shunt_beside_a_bms_is_offered_as_its_current(run, tmp_path, answers):
    def write(now):
        shunt = {"bus_voltage": now.v, "current": 1.05 * now.a}
        return {f"meter/sensor/ina226_{key}/state": x for key, x in shunt.items()} | jk(now)

    run(write, "--capacity-ah", 100, "--profile", "lfp", answers=answers)
    path, written = tmp_path / "traffic.txt", tmp_path / "bms.toml"
    if not answers:
        assert set(replayed(path, written)) == {"jk", "meter"}
        written.write_text(written.read_text().replace("#current_for", "current_for"))
    (cells,) = replayed(path, written).values()
    assert [float(cell["current_a"]) for cell in cells.values()] == [42] * 4
    assert "No problem" in check(path, "--config", written)


def test_with_no_broker_running_it_names_the_embedded_one_and_the_demo(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(UserError, match=r"cannot connect.*embedded broker.*bms demo"):
            init("--broker", url, "--out", tmp_path / "bms.toml")

"""Faults that show before a sample exists."""

import math

import numpy as np
import pytest

from bms_service.telemetry.samples import BACKLOG, RETAINED, UNTIMED
from tests.telemetry.sources.dialects import START_S, counts, decoder_for, rows, send, wall

JK_VOLTS, JK_AMPS = "jk/sensor/cell_voltage_1/state", "jk/sensor/current/state"
VENUS = "N/c0ffee/battery/512"
QUIET = b'{"keepalive-options":["suppress-republish"]}'


@pytest.mark.parametrize(("flag", "reason"), [(RETAINED, "retained"), (BACKLOG, "backlog")])
def test_an_old_current_never_meets_a_live_voltage(flag, reason):
    decoder = decoder_for("esphome-jk-bms")
    for at_s in range(0, 50, 5):
        send(decoder, JK_AMPS, -40, at_s, flag)
        send(decoder, JK_VOLTS, 3.3, at_s)
    assert (rows(decoder), counts(decoder)) == ([], {reason: 10, "no_reading": 9})


@pytest.mark.parametrize("failure", [None, "nan", "None", ""])
def test_a_dead_current_topic_stops_the_samples_until_it_returns(failure):
    decoder = decoder_for("esphome-jk-bms")
    for at_s in range(0, 1000, 5):
        send(decoder, JK_VOLTS, 3.3, at_s)
        if at_s < 20 or at_s >= 990:
            send(decoder, JK_AMPS, -at_s, at_s + 0.1)
        elif failure is not None:
            send(decoder, JK_AMPS, failure, at_s + 0.1)
    assert [row[1] for row in rows(decoder, "current_a")] == [0, 5, 10, 15, 990, 995]
    assert counts(decoder)["no_reading"] > 180


@pytest.mark.parametrize("period_s", [1, 5, 60])
@pytest.mark.parametrize("order", [(JK_VOLTS, JK_AMPS), (JK_AMPS, JK_VOLTS)])
@pytest.mark.parametrize("lost", [0, 1, 8, 9])
def test_a_lost_message_does_not_leave_the_pairs_out_of_step(period_s, order, lost):
    decoder = decoder_for("esphome-jk-bms")
    for index in set(range(40)) - {lost}:
        count, place = divmod(index, 2)
        value = 3 + count / 100 if order[place] == JK_VOLTS else -count
        send(decoder, order[place], value, count * period_s + 0.02 * place)
    assert rows(decoder)[-12:] == [("jk/1", round(3 + n / 100, 6), n) for n in range(8, 20)]


def test_cells_that_report_in_turn_each_get_all_the_charge():
    decoder = decoder_for("diybms")
    currents_a = np.random.default_rng(1).uniform(-20, 20, 41).round(2)
    for turn, current_a in enumerate(currents_a):
        send(decoder, f"emon/diybms/0/{turn % 2}", {"voltage": 3.3, "exttemp": -40}, 5 * turn)
        send(decoder, "emon/diybms/modbus_A90", {"valid": 1, "current": -current_a}, 5 * turn)
    samples = decoder.take()
    first = samples[samples["cell"] == 0]
    charge_as = np.diff(first["time_s"]) @ first["current_a"][1:]
    assert charge_as == pytest.approx(5 * currents_a[1:].sum())
    assert np.isnan(samples["temperature_c"]).all()


@pytest.mark.parametrize("failure", [{"valid": 0}, {"valid": 1}])
def test_diybms_without_a_new_current(failure):
    decoder = decoder_for("diybms")
    for at_s, monitor in [(0, {"valid": 1, "current": -2}), (5, failure), (10, failure)]:
        send(decoder, "emon/diybms/0/3", {"voltage": 3.3}, at_s)
        send(decoder, "emon/diybms/modbus_A90", monitor, at_s)
    assert rows(decoder) == [("emon-diybms/0-3", 3.3, 2)]


def test_a_failed_tasmota_chip_is_counted_and_spares_its_neighbour():
    decoder = decoder_for("tasmota-ina219")
    good = {"Voltage": 3.9, "Current": 1}
    for second in (good, {"Voltage": 0.0, "Current": 0.0}):
        send(decoder, "tele/plug219/SENSOR", {"INA219-1": good, "INA219-2": second})
    assert [row[0] for row in rows(decoder)] == ["plug219/1", "plug219/2", "plug219/1"]
    assert counts(decoder) == {"no_reading": 1}


def tasmota_times(walls_s, arrivals_s, flags=0):
    decoder = decoder_for("tasmota-ina219")
    for wall_s, arrival_s in zip(walls_s, arrivals_s, strict=True):
        message = {"Time": wall(wall_s), "INA219": {"Voltage": 3.9, "Current": 1}}
        send(decoder, "tele/plug219/SENSOR", message, arrival_s, flags)
    return decoder.take()["time_s"]


TRUE_S = START_S + 300 * np.arange(12)
LATER = np.arange(12) >= 6


@pytest.mark.parametrize(
    "walls_s",
    [
        TRUE_S + 19_800,
        TRUE_S + 3600 + 3600 * LATER,
        TRUE_S - 14_400 - 3600 * LATER,
        TRUE_S - START_S + 8,
        np.where(LATER, TRUE_S + 3600, TRUE_S - START_S + 8),
        np.where(LATER, TRUE_S - TRUE_S[6] + 8, TRUE_S + 3600),
        np.where(LATER, TRUE_S - TRUE_S[6] + 8, TRUE_S - START_S + 500),
    ],
    ids=["india", "spring", "autumn", "1970", "ntp", "restart", "restart-with-no-ntp"],
)
def test_tasmota_local_time_becomes_true_time(walls_s):
    assert tasmota_times(walls_s, TRUE_S + 0.4) == pytest.approx(TRUE_S, abs=0.5, rel=0)


@pytest.mark.parametrize("shift_s", [0, 3600, -3600])
def test_an_old_tasmota_log_at_full_speed_keeps_its_intervals(shift_s):
    times_s = tasmota_times(TRUE_S + shift_s * LATER, 1.9e9 + 0.001 * np.arange(12))
    assert times_s.tolist() == TRUE_S.tolist()


def test_an_outage_of_an_hour_is_not_daylight_saving():
    times_s = TRUE_S + 3600 * LATER
    assert tasmota_times(times_s, times_s).tolist() == times_s.tolist()


def test_a_retained_local_time_is_of_unknown_age():
    assert len(tasmota_times(TRUE_S, TRUE_S, RETAINED)) == 0


def venus(tick_s=None):
    """A steady battery whose heartbeat stops at 600 s."""
    decoder = decoder_for("victron")
    send(decoder, f"{VENUS}/Dc/0/Current", {"value": -6.0}, START_S)
    send(decoder, f"{VENUS}/Voltages/Cell1", {"value": 3.3}, START_S + 0.01)
    for second in range(1, 900):
        if second <= 600 and second % 3 == 0:
            send(decoder, "N/c0ffee/heartbeat", {"value": second}, START_S + second)
        if tick_s and second % tick_s == 0:
            decoder.tick(START_S + second)
    send(decoder, f"{VENUS}/Voltages/Cell1", {"value": 3.2}, START_S + 900)
    decoder.finish()
    return decoder.take()


def test_a_steady_victron_value_stays_fresh_only_while_the_device_lives():
    samples = venus()
    assert (samples["time_s"] - START_S).tolist() == list(range(631))
    assert set(samples[["voltage_v", "current_a", "flags"]].tolist()) == {(3.3, 6.0, UNTIMED)}


@pytest.mark.parametrize("lasts_s", [1, 2, 7, 23])
def test_a_load_between_silences_counts_for_as_long_as_it_lasted(lasts_s):
    decoder = decoder_for("victron")
    send(decoder, f"{VENUS}/Voltages/Cell1", {"value": 3.3}, START_S)
    for at_s, current_a in [(0, 0), (18, -50), (18 + lasts_s, 0), (60, 0)]:
        send(decoder, f"{VENUS}/Dc/0/Current", {"value": current_a}, START_S + at_s)
    samples = decoder.take()
    assert np.diff(samples["time_s"]) @ samples["current_a"][1:] == 50 * lasts_s


@pytest.mark.parametrize("tick_s", [1, 7])
def test_polling_does_not_change_the_samples(tick_s):
    assert venus(tick_s).tobytes() == venus().tobytes()


@pytest.mark.parametrize("failure", [{"value": None}, ""])
def test_a_victron_battery_that_goes_away_stops_at_once(failure):
    decoder = decoder_for("victron")
    send(decoder, f"{VENUS}/Dc/0/Current", {"value": -6.0}, 0)
    send(decoder, f"{VENUS}/Voltages/Cell1", {"value": 3.3}, 0)
    send(decoder, f"{VENUS}/Dc/0/Current", failure, 7)
    decoder.tick(25)
    assert [row[1] for row in rows(decoder, "time_s")] == list(range(7))


def test_keepalives_ask_for_everything_only_when_something_may_be_missing():
    decoder, asked = decoder_for("victron"), {}
    for second in range(170):
        if second == 150:
            decoder.connected()
        for topic, payload in decoder.keepalives(START_S + second):
            assert topic == "R/c0ffee/keepalive"
            asked[second] = payload
            if not payload:
                send(decoder, f"{VENUS}/Dc/0/Current", {"value": 1}, START_S + second)
                send(decoder, f"{VENUS}/Voltages/Cell1", {"value": 3.3}, START_S + second)
        if second % 3 == 0 and not 62 < second < 78:
            send(decoder, "N/c0ffee/heartbeat", {"value": 1}, START_S + second)
    assert list(asked) == [*range(0, 141, 20), 150]
    assert [second for second in asked if asked[second] != QUIET] == [0, 80, 150]


def test_batmon_drops_a_value_that_is_no_longer_repeated():
    decoder = decoder_for("batmon-ha")
    for at_s in range(0, 300, 10):
        if at_s <= 200:
            send(decoder, "battery1/soc/current", -4, at_s)
        send(decoder, "battery1/cell_voltages/1", 3.3, at_s)
        if at_s <= 100:
            send(decoder, "battery1/cell_voltages/2", 3.3, at_s)
    assert dict(rows(decoder, "time_s")) == {"battery1/1": 230, "battery1/2": 130}


def test_a_slow_batmon_is_held_for_its_own_period():
    decoder = decoder_for("batmon-ha")
    for at_s in range(0, 601, 60):
        send(decoder, "battery1/soc/current", -4, at_s)
        send(decoder, "battery1/cell_voltages/1", 3.3, at_s)
    assert np.diff(decoder.take()["time_s"])[40:].max() == 1


@pytest.mark.parametrize("step_s", [-86_400, 86_400 * 365])
def test_a_step_of_the_gateways_clock_invents_no_held_samples(step_s):
    decoder = decoder_for("batmon-ha")
    for at_s in START_S + np.array([0, 1, step_s, step_s + 1]):
        send(decoder, "battery1/soc/current", -4, at_s)
        send(decoder, "battery1/cell_voltages/1", 3.3, at_s)
    decoder.finish()
    times_s = decoder.take()["time_s"] - START_S
    assert times_s[-2:].tolist() == [step_s, step_s + 1]
    assert len(times_s) <= 34


def test_a_dead_probe_is_forgotten():
    decoder = decoder_for("esphome-jk-bms")
    send(decoder, "jk/sensor/temperature_sensor_1/state", 20, 0)
    for at_s in (0, 1000):
        send(decoder, JK_VOLTS, 3.3, at_s)
        send(decoder, JK_AMPS, 0, at_s)
    first, second = decoder.take()["temperature_c"]
    assert first == 20
    assert math.isnan(second)


@pytest.mark.parametrize("apart_s", [0.01, -0.01, 2.0])
def test_two_unsigned_currents_stay_in_step(apart_s):
    decoder, topic = decoder_for("mpp-solar"), "inverter/status/battery_{}/value".format
    sent = []
    for turn in range(10):
        net_a = 7 if turn % 2 else -3
        sent.append((10 * turn, topic("voltage"), 52.0))
        sent.append((10 * turn + 0.02, topic("discharge_current"), max(net_a, 0)))
        sent.append((10 * turn + 0.02 - apart_s, topic("charging_current"), max(-net_a, 0)))
    del sent[11]
    for at_s, name, value in sorted(sent):
        send(decoder, name, value, at_s)
    assert [row[2] for row in rows(decoder)][-5:] == [7, -3, 7, -3, 7]


def test_a_source_that_never_repeats_pauses_in_a_silence_and_forgets_nothing():
    decoder = decoder_for("ha-statestream")
    send(decoder, "hass/sensor/current/state", -2, 0, RETAINED)
    send(decoder, "hass/sensor/cell_voltage_1/state", 3.3, 0, RETAINED)
    decoder.tick(100)
    assert rows(decoder) == []
    send(decoder, "hass/sensor/cell_voltage_1/state", 3.2, 100)
    send(decoder, "hass/sensor/cell_voltage_1/state", 3.1, 5000)
    send(decoder, "hass/sensor/current/state", "unavailable", 5002)
    decoder.tick(6000)
    got = rows(decoder, "time_s", "current_a")
    assert [row[1:] for row in got] == [(at_s, 2) for at_s in (*range(100, 1000), 5000, 5001)]


def test_an_unset_clock_that_names_a_zone_goes_by_arrival():
    decoder = decoder_for("tasmota-ina219")
    for at_s, uptime_s in [(0, 9), (10, 19), (20, 9), (30, 19)]:
        message = {"Time": f"{wall(uptime_s)}+00:00", "INA219": {"Voltage": 3.9, "Current": 1}}
        send(decoder, "tele/plug219/SENSOR", message, START_S + at_s)
    assert (decoder.take()["time_s"] - START_S).tolist() == [0, 10, 20, 30]


def test_a_bridged_victron_with_its_cells_in_both_forms():
    decoder = decoder_for({"preset": "victron", "device": VENUS[2:], "topic_prefix": "gx"})
    assert [topic for topic, _ in decoder.keepalives(0)] == ["gx/R/c0ffee/keepalive"]
    for at, name in enumerate(["Dc/0/Current", "Voltages/Cell1", "Cell/1/Volts", "Cell/2/Volts"]):
        send(decoder, f"gx/{VENUS}/{name}", {"value": 3.3}, 0.001 * at)
    decoder.finish()
    assert [row[0][-2:] for row in rows(decoder)] == ["/1", "/2"]


@pytest.mark.parametrize(("reading", "expected"), [(-40, math.nan), (-39, math.nan), (-30, -30)])
def test_diybms_with_no_probe(reading, expected):
    decoder = decoder_for("diybms")
    send(decoder, "emon/diybms/0/0", {"voltage": 3.3, "exttemp": reading})
    send(decoder, "emon/diybms/modbus_A90", {"current": 1})
    assert decoder.take()["temperature_c"] == pytest.approx([expected], nan_ok=True)

import asyncio
import json
import os
import subprocess
import sys

import pytest

from bms_service.errors import UserError
from bms_service.runtime.ina219.bridge import Bridge
from bms_service.runtime.ina219.sensor import I2cSensor
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import bms
from tests.runtime.ina219.chip import (
    Bus,
    Chip,
    Ina226,
    Ina228,
    Ina238,
    Ina260,
    Ina3221,
    Thermometer,
)

pytest.importorskip("adafruit_extended_bus", reason="the ina219 extra is not installed")


def ready(chip, **options):
    bus = Bus({0x40: chip})
    sensor = I2cSensor(bus, 0x40, chip.shunt_ohm, **options)
    assert sensor.poll()
    return sensor, bus


CHIPS = [Chip, Ina226, Ina228, Ina3221]


def reading(sensor):
    (only,) = sensor.take().values()
    return only


@pytest.mark.parametrize("kind", CHIPS)
@pytest.mark.parametrize("on_minus", [False, True])
@pytest.mark.parametrize(("current_a", "shunt_ohm"), [(0.8, 0.1), (-0.6, 0.1), (80.0, 0.00075)])
def test_it_reads_the_cells_own_voltage_and_current(kind, current_a, shunt_ohm, on_minus):
    sensor, _ = ready(kind(8.0, current_a, shunt_ohm, on_minus), inverted=on_minus)
    sensor.poll()
    assert sensor.take() == {
        "-2" if kind is Ina3221 else "": (
            pytest.approx(8, abs=0.0041),
            pytest.approx(current_a),
            False,
        )
    }
    assert not sensor.take()


def test_adafruits_drivers_read_the_stand_ins_alike():
    drivers = (pytest.importorskip(f"adafruit_ina{part}") for part in (219, 228, 3221))
    ina219, ina228, ina3221 = drivers
    first = ina219.INA219(Bus({0x40: Chip(8.0, -1.0)}))
    assert (first.shunt_voltage, first.bus_voltage) == pytest.approx((-0.1, 8.1))
    second = ina228.INA228(Bus({0x40: Ina228(8.0, -1.0)}))
    assert (second.shunt_voltage, second.bus_voltage) == pytest.approx((-0.1, 8.0))
    third = ina3221.INA3221(Bus({0x40: Ina3221(8.0, 0.8)}))[1]
    assert (third.shunt_voltage, third.bus_voltage) == pytest.approx((80, 7.92))


@pytest.mark.parametrize("kind", [Ina260, Ina238, Thermometer])
def test_an_unknown_chip_is_refused(kind):
    with pytest.raises(UserError, match="the chip at 0x40 is no INA219"):
        ready(kind())


def test_an_ina219s_gain_suits_a_bolted_shunt_and_widens_on_demand():
    chip = Chip(current_a=100.0, shunt_ohm=0.00075)
    sensor, _ = ready(chip)
    sensor.poll()
    assert (chip.config >> 11 & 3, reading(sensor).current_a) == (1, pytest.approx(100))
    chip.current_a = 300.0
    for _ in range(3):
        sensor.poll()
    assert (chip.config >> 11 & 3, reading(sensor)[1:]) == (3, (pytest.approx(300), False))


@pytest.mark.parametrize(
    ("kind", "most_v"), [(Chip, 26), (Ina226, 36), (Ina228, 85), (Ina3221, 26)]
)
def test_a_voltage_past_the_chips_limit_gives_a_warning_and_no_sample(kind, most_v, caplog):
    chip = kind(most_v - 0.5, 0.1)
    sensor, _ = ready(chip)
    for chip.cell_v in (most_v - 0.5, most_v + 0.5):
        sensor.poll()
    assert reading(sensor).voltage_v == pytest.approx(most_v - 0.5, abs=0.005)
    assert f"takes {most_v} V" in caplog.text


def test_a_short_load_counts_in_the_mean():
    chip = Chip()
    sensor, _ = ready(chip)
    for chip.current_a in [0.0] * 9 + [3.0]:
        sensor.poll()
    assert reading(sensor).current_a == pytest.approx(0.3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("kind", "most_a"), [(Chip, 3.2), (Ina226, 0.8192), (Ina228, 1.6384), (Ina3221, 1.638)]
)
def test_a_current_past_the_range_is_marked(kind, most_a, sign):
    chip = kind()
    sensor, _ = ready(chip)
    for chip.current_a in (5.0 * sign, 0.0):
        sensor.poll()
    assert reading(sensor)[1:] == (pytest.approx(sign * most_a / 2, rel=1e-3), True)


@pytest.mark.parametrize("kind", CHIPS)
def test_a_reset_chip_is_set_up_again(kind, caplog):
    chip = kind(current_a=0.5)
    sensor, _ = ready(chip)
    chip.reset()
    for _ in range(3):
        sensor.poll()
    assert (caplog.text.count("was reset"), reading(sensor).current_a) == (1, pytest.approx(0.5))


def test_a_chip_that_drops_off_gives_nothing_until_it_is_back():
    sensor, bus = ready(Chip())
    bus.chips.clear()
    assert (sensor.poll(), sensor.poll(), sensor.take()) == (False, False, {})
    bus.chips[0x40] = Chip(current_a=0.7)
    assert sensor.poll() and sensor.poll()
    assert reading(sensor).current_a == pytest.approx(0.7)


def test_with_no_sensor_it_says_so(mosquitto):
    bridge = Bridge(
        MqttSettings(broker=mosquitto.url), "p", {"a": I2cSensor(Bus({}), 0x40, 0.1)}, 1
    )
    with pytest.raises(UserError, match="no sensor answers"):
        asyncio.run(bridge.run())


def test_no_sample_is_lost_in_a_broker_outage(mosquitto):
    settings, taken, received = MqttSettings(broker=mosquitto.url), [], set()

    class Counting(I2cSensor):
        def take(self):
            taken.append(super().take()[""]._replace(current_a=len(taken)))
            return {"": taken[-1]}

    async def listen(link, count):
        while not received >= set(range(count)):
            batch = await link.receive()
            link.ack(batch)
            received.update(json.loads(message.payload)["current_a"] for message in batch)

    async def scenario():
        bridge = Bridge(settings, "p", {"a": Counting(Bus({0x40: Chip()}), 0x40, 0.1)}, 0.1)
        async with connect(settings, session="listener") as link:
            await link.subscribe(["bms/#"])
            running = asyncio.create_task(bridge.run())
            await listen(link, 2)
        await asyncio.to_thread(mosquitto.stop)
        while bridge.unsent < 6:
            await asyncio.sleep(0.05)
        await asyncio.to_thread(mosquitto.start)
        async with connect(settings, session="listener") as link:
            await listen(link, len(taken) + 2)
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(asyncio.wait_for(scenario(), 120))
    assert received >= set(range(10))


ON_THE_STAND_IN = """
from bms_service.runtime.ina219 import sensor as ina219
from tests.runtime.ina219.chip import Bus, Chip, Ina3221
ina219.open_bus = lambda number: Bus({0x40: Chip(3.9, 0.5), 0x41: Ina3221(3.6, 9.0)})
from bms_service.cli.main import main
main()
"""


def test_the_command_publishes_each_sensor_that_answers(mosquitto, pytestconfig):
    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await link.subscribe(["bms/#"], qos=0)
            bridge = subprocess.Popen(
                [
                    *(sys.executable, "-c", ON_THE_STAND_IN, "bridge", "ina219", "--pack", "shed"),
                    *("--sensor", "0x40=left", "--sensor", "41", "--sensor", "0x44"),
                    *("--period-s", "0.2", "--broker", mosquitto.url),
                ],
                cwd=pytestconfig.rootpath,
            )
            seen = {}
            try:
                while len(seen) < 2:
                    batch = await asyncio.wait_for(link.receive(), 120)
                    seen |= {message.topic: json.loads(message.payload) for message in batch}
            finally:
                bridge.terminate()
            return seen, bridge.wait()

    seen, status = asyncio.run(scenario())
    left = seen["bms/shed/left/telemetry"]
    assert (left["voltage_v"], left["current_a"]) == (pytest.approx(3.9, abs=0.0021), 0.5)
    assert left["time"] > 1.7e9
    assert seen["bms/shed/0x41-2/telemetry"]["clipped"] is True
    assert status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sensor", "0x20"], "0x40 to 0x4f"),
        (["--sensor", "40", "--sensor", "0x40=b"], "its own address"),
        (["--bus", "99999"], "turn I2C on"),
    ],
)
def test_bad_arguments(arguments, message, mosquitto):
    done = bms("bridge", "ina219", "--broker", mosquitto.url, *arguments, status=2)
    assert message in done.stderr


OPEN_A_BUS = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1:]))  # As if they were not installed.
from bms_service.errors import UserError
from bms_service.runtime.ina219.sensor import I2cSensor, open_bus
from tests.runtime.ina219.chip import Bus, Chip
try:
    open_bus(9999)
except UserError as error:
    print(error)
if "adafruit_extended_bus" not in sys.argv:
    sensor = I2cSensor(Bus({0x40: Chip(current_a=0.5)}), 0x40, 0.1)
    print(sensor.poll() and sensor.poll() and round(sensor.take()[""].current_a, 3))
"""


def on_a_pi(board, root, *absent):
    forced = {"BLINKA_FORCECHIP": "BCM2XXX", "BLINKA_FORCEBOARD": f"RASPBERRY_PI_{board}"}
    command = [sys.executable, "-c", OPEN_A_BUS, *absent]
    return subprocess.check_output(command, env=os.environ | forced, cwd=root, text=True)


@pytest.mark.parametrize("board", ["4B", "5", "ZERO_2_W"])
def test_the_driver_starts_on_a_pi(board, pytestconfig):
    complaint, current_a = on_a_pi(board, pytestconfig.rootpath, "gpiod").splitlines()
    assert complaint.startswith("cannot open /dev/i2c-9999")
    assert current_a == "0.5"


def test_without_the_extra_it_says_what_to_install(pytestconfig):
    assert "[ina219]" in on_a_pi("5", pytestconfig.rootpath, "adafruit_extended_bus")

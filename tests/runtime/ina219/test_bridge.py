import asyncio
import json
import os
import subprocess
import sys

import pytest

from bms_service.errors import UserError
from bms_service.runtime.ina219.bridge import Bridge
from bms_service.runtime.ina219.sensor import Sensor
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import bms
from tests.runtime.ina219.chip import Bus, Chip

pytest.importorskip("adafruit_ina219", reason="the ina219 extra is not installed")


def ready(chip, **options):
    bus = Bus({0x40: chip})
    sensor = Sensor(bus, 0x40, chip.shunt_ohm, **options)
    assert sensor.poll()
    return sensor, bus


@pytest.mark.parametrize("on_minus", [False, True])
@pytest.mark.parametrize(("current_a", "shunt_ohm"), [(1.2, 0.1), (-2.0, 0.1), (25.0, 0.01)])
def test_it_reads_the_cells_own_voltage_and_current(current_a, shunt_ohm, on_minus):
    sensor, _ = ready(Chip(3.9, current_a, shunt_ohm, on_minus), inverted=on_minus)
    sensor.poll()
    assert sensor.take() == (pytest.approx(3.9, abs=0.0021), pytest.approx(current_a), False)
    assert sensor.take() is None


def test_a_short_load_counts_in_the_mean():
    chip = Chip()
    sensor, _ = ready(chip)
    for chip.current_a in [0.0] * 9 + [3.0]:
        sensor.poll()
    assert sensor.take().current_a == pytest.approx(0.3)


@pytest.mark.parametrize("current_a", [5.0, -5.0])
def test_a_current_past_the_range_is_marked(current_a):
    chip = Chip()
    sensor, _ = ready(chip)
    for chip.current_a in (current_a, 0.0):
        sensor.poll()
    assert sensor.take()[1:] == (pytest.approx(0.32 * current_a), True)


def test_the_overflow_bit_is_heeded():
    chip = Chip(current_a=2.0)
    sensor, _ = ready(chip)
    chip.calibration = 40_000
    sensor.poll()
    assert sensor.take()[1:] == (pytest.approx(2.0), True)


def test_a_reset_chip_is_set_up_again_and_never_reads_zero():
    chip = Chip(current_a=1.0)
    sensor, _ = ready(chip)
    config = chip.config
    chip.reset()
    sensor.poll()
    sensor.poll()
    assert (chip.config, sensor.take().current_a) == (config, pytest.approx(1.0))


def test_a_chip_that_drops_off_gives_nothing_until_it_is_back():
    sensor, bus = ready(Chip())
    bus.chips.clear()
    assert (sensor.poll(), sensor.poll(), sensor.take()) == (False, False, None)
    bus.chips[0x40] = Chip(current_a=0.7)
    assert sensor.poll() and sensor.poll()
    assert sensor.take().current_a == pytest.approx(0.7)


def test_with_no_sensor_it_says_so(mosquitto):
    bridge = Bridge(MqttSettings(broker=mosquitto.url), "p", {"a": Sensor(Bus({}), 0x40, 0.1)}, 1)
    with pytest.raises(UserError, match="no sensor answers"):
        asyncio.run(bridge.run())


def test_no_sample_is_lost_in_a_broker_outage(mosquitto):
    settings, taken, received = MqttSettings(broker=mosquitto.url), [], set()

    class Counting(Sensor):
        def take(self):
            taken.append(super().take()._replace(current_a=len(taken)))
            return taken[-1]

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
from tests.runtime.ina219.chip import Bus, Chip
ina219.open_bus = lambda number: Bus({0x40: Chip(3.9, 0.5), 0x41: Chip(3.6, 9.0)})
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
    assert seen["bms/shed/0x41/telemetry"]["clipped"] is True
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
from bms_service.runtime.ina219.sensor import Sensor, open_bus
from tests.runtime.ina219.chip import Bus, Chip
try:
    open_bus(9999)
except UserError as error:
    print(error)
if not sys.argv[1:]:
    sensor = Sensor(Bus({0x40: Chip(current_a=0.5)}), 0x40, 0.1)
    print(sensor.poll() and sensor.poll() and round(sensor.take().current_a, 3))
"""


def on_a_pi(board, root, *absent):
    forced = {"BLINKA_FORCECHIP": "BCM2XXX", "BLINKA_FORCEBOARD": f"RASPBERRY_PI_{board}"}
    command = [sys.executable, "-c", OPEN_A_BUS, *absent]
    return subprocess.check_output(command, env=os.environ | forced, cwd=root, text=True)


@pytest.mark.parametrize("board", ["4B", "5", "ZERO_2_W"])
def test_the_driver_starts_on_a_pi(board, pytestconfig):
    complaint, current_a = on_a_pi(board, pytestconfig.rootpath).splitlines()
    assert complaint.startswith("cannot open /dev/i2c-9999")
    assert current_a == "0.5"


def test_a_pi_without_gpiod_is_told_what_to_install(pytestconfig):
    assert "[ina219]" in on_a_pi("5", pytestconfig.rootpath, "gpiod")

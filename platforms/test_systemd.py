"""docs/install.md, command for command, in a container that boots systemd and has no network.

The tests are the steps of one install, so they run in order.
"""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from platforms.support import ROOT, copy_checkout, need, run
from testbed.support import wait_for

CONFIG = "/etc/bms-service/bms.toml"
PASSWORD = "it's a $ecret #1"
SAMPLES = 40


def commands(heading):
    """The guide's blocks of shell commands under this heading."""
    guide = (ROOT / "docs/install.md").read_text()
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^#+ [A-Z]|\Z)", guide, re.MULTILINE | re.DOTALL)
    return re.findall(r"```sh\n(.*?)```", section[1], re.DOTALL)


class Machine:
    def __init__(self, root):
        self.root, self.sent, self.login = root, 0, ""
        self._time_s = int(time.time()) - 10_000

    def boot(self):
        self._nspawn = subprocess.Popen(
            [
                *("systemd-nspawn", "--quiet", "--boot", "--private-network", "--register=no"),
                *("--keep-unit", "--console=read-only", "--directory", self.root),
            ],
            env=os.environ | {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )
        self._init = wait_for(self._find_init)
        wait_for(lambda: re.match("running|degraded", self.sh("systemctl is-system-running", None)))

    def _find_init(self):
        assert self._nspawn.poll() is None, "the container did not boot"
        pid = self._nspawn.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            if run("cat", f"/proc/{child}/comm", status=None) == "systemd\n":
                return child

    def power_off(self):
        self._nspawn.terminate()  # It asks the container's systemd for an orderly stop.
        self._nspawn.wait(180)

    def sh(self, script, status=0):
        environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/root"}
        enter = ["nsenter", "--target", self._init, "--all", "--root", "--wd"]
        return run(*enter, "bash", "-ec", f"cd /src\n{script}", env=environment, status=status)

    def follow(self, block, **answers):
        """Run a block of the guide. `answers` has a shell function for each program that asks."""
        functions = "".join(f"{name}() {{ {body}; }}\n" for name, body in answers.items())
        block = re.sub(rf"sudo (?=({'|'.join(answers) or '$'})\b)", "", block)
        return self.sh(functions + block.replace("apt install", "apt install --yes"))

    def get(self, path):
        return self.sh(f"curl --silent http://127.0.0.1:9780{path}", None)

    def log(self, unit="bms"):
        return self.sh(f"journalctl --no-pager --output=cat --unit={unit}")

    def wait_until_healthy(self):
        wait_for(lambda: time.sleep(0.5) or self.get("/healthz") == "ok\n", 900)

    def publish(self, count=SAMPLES):
        samples = [
            {"time": self._time_s + k, "voltage_v": 3.9 - k / 1e4, "current_a": 1 + k % 3 / 10}
            for k in range(self.sent, self.sent + count)
        ]
        self.sent += count
        (self.root / "src/samples").write_text("".join(f"{json.dumps(s)}\n" for s in samples))
        self.sh(f"mosquitto_pub {self.login} -q 1 -t bms/shed/1/telemetry -l <samples")

    def estimate(self):
        """The cell's estimate, once it has had the last sample that was sent."""

        def arrived():
            cells = json.loads(self.get("/api/cells"))
            return next((c for c in cells if c["time_s"] == self._time_s + self.sent - 1), None)

        self.wait_until_healthy()
        return wait_for(arrived)


@pytest.fixture(scope="module")
def machine(offline_debian, scratch):
    need("systemd-container")
    run("cp", "--archive", offline_debian, scratch / "root")
    copy_checkout(scratch / "root/src")
    machine = Machine(scratch / "root")
    machine.boot()
    yield machine
    machine.power_off()


def test_the_install_keeps_samples_while_it_compiles(machine):
    install = commands("On a Raspberry Pi, with systemd")[0]
    machine.follow(install, nano=r"""sed -i 's/^\[cell\]/&\ncapacity_ah = 3/' "$1" """)
    wait_for(lambda: "Samples are kept" in machine.get("/"))
    machine.publish()
    assert "Compiling the estimators" in machine.get("/")
    assert 0 < machine.estimate()["soc"] < 1
    assert f"\nbms_samples_total {SAMPLES}" in machine.get("/metrics")
    print("\n", machine.sh("du -sm /opt/bms-service /var/cache/bms-service/"), machine.log())
    assert not re.search("WARNING(?!.*stale)|ERROR|Traceback", machine.log())


def test_the_unused_solvers_can_go(machine):
    machine.follow(commands("Disk space")[0])
    print("\n", machine.sh("du -sm /opt/bms-service"))
    machine.sh("bms gains lfp --out gains.toml")


def test_the_sandbox_is_enforced(machine):
    pid = machine.sh("systemctl show --value --property=MainPID bms").strip()
    status = machine.sh(f"cat /proc/{pid}/status")
    assert "Seccomp:\t2" in status
    assert "CapEff:\t0000000000000000" in status
    assert "Uid:\t0\t" not in status
    assert "Read-only" in machine.sh(f"nsenter --target {pid} --mount touch /opt/file", 1)


def test_a_kill_loses_nothing(machine):
    before = machine.estimate()
    machine.sh("systemctl kill --signal=KILL bms")
    wait_for(lambda: "Scheduled restart" in machine.log())
    assert machine.estimate()["soc"] == before["soc"]


def test_the_watchdog_restarts_a_service_that_hangs(machine):
    impatient = "/run/systemd/system/bms.service.d/watchdog.conf"
    machine.sh(rf"printf '[Service]\nWatchdogSec=10\n' | install -Dm644 /dev/stdin {impatient}")
    machine.sh("systemctl daemon-reload; systemctl restart bms")
    machine.sh("kill -STOP $(systemctl show --value --property=MainPID bms)")
    wait_for(lambda: "Watchdog timeout" in machine.log())
    machine.sh(f"rm {impatient}; systemctl daemon-reload")
    machine.estimate()


def test_the_password_is_needed_and_root_has_it(machine):
    (machine.root / "src/password").write_text(PASSWORD)
    store = commands("Let the telemetry in")[0]
    machine.follow(store, nano="""echo "BMS_MQTT__PASSWORD=$(cat password)" >"$1" """)
    machine.sh("systemctl restart bms")
    assert "not authori" in machine.sh("mosquitto_pub -t a -m b", None).lower()
    machine.login = '-u bms -P "$(cat password)"'
    machine.wait_until_healthy()
    machine.publish()
    machine.estimate()
    check, replay = commands("Commands beside the service")[0].splitlines()
    said = machine.sh(check, None)  # It finds fault with the silence.
    assert not re.search("refused|password|Traceback|error:", said), said
    machine.sh(replay)
    assert machine.sh("ls /root/.cache/bms-service")  # Root compiles its own kernels.
    assert (machine.root / "src/last-days.png").stat().st_size > 10_000
    assert not machine.sh("find /var/cache/bms-service/ -user root")


def test_a_backup_brings_the_state_back(machine):
    back_up, restore = commands("Back up and restore")
    before = machine.estimate()
    machine.follow(back_up)
    machine.sh("systemctl stop bms; rm -r /var/lib/private/bms-service; systemctl start bms")
    machine.wait_until_healthy()
    assert machine.get("/api/cells") == "[]"
    machine.follow(restore)
    assert machine.estimate()["soc"] == before["soc"]


def test_mosquitto_keeps_samples_while_the_service_is_down(machine):
    machine.follow(
        commands("Let the telemetry in")[1],
        mosquitto_passwd='command mosquitto_passwd -b "$@" "$(cat password)"',
        nano=r"""sed -i 's|^\[mqtt\]|&\nbroker = "mqtt://localhost"|' "$1" """,
    )
    machine.wait_until_healthy()
    machine.sh("systemctl stop bms")
    machine.publish(3000)
    machine.sh("systemctl start bms")
    machine.estimate()
    assert "\nbms_samples_total 3000" in machine.get("/metrics")


def test_the_ina219_bridge_gets_its_bus_with_no_group(machine):
    """The bus is a stand-in that no chip answers on, so the bridge gets as far as saying that."""
    machine.sh("! getent group i2c; install --mode=600 /dev/null /dev/i2c-1")
    as_a_pi = "Environment=BLINKA_FORCECHIP=BCM2XXX BLINKA_FORCEBOARD=RASPBERRY_PI_5"
    machine.follow(
        commands("INA219 sensors on the Pi itself")[0].replace("sudo raspi-config", "true"),
        nano=rf"""sed -i 's/^\[Service\]/&\n{as_a_pi}/' "$1" """,
    )
    wait_for(lambda: re.search("error:|Traceback|Failed", machine.log("bms-ina219")))
    machine.sh("systemctl disable --now bms-ina219")
    assert "no sensor answers" in machine.log("bms-ina219")
    assert machine.sh("stat --format=%U /dev/i2c-1") == "root\n"


def test_it_comes_back_after_a_reboot_and_has_compiled_once(machine):
    before = machine.estimate()
    machine.power_off()
    machine.boot()
    assert machine.estimate()["soc"] == before["soc"]
    assert machine.log().count("compiling the estimators") == 1

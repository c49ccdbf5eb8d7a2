"""The files in deploy/, each checked by the program that reads it."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import Config, load_config
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import free_port, listening, program, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def run(name, *args, **options):
    done = subprocess.run([program(name), *map(str, args)], capture_output=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.decode()


def uncommented(text):
    return re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE)


def test_the_example_configuration_has_every_key_and_loads(tmp_path):
    assert load_config(DEPLOY / "bms.toml") == load_config()
    text = uncommented((DEPLOY / "bms.toml").read_text())
    (tmp_path / "bms.toml").write_text(text)
    assert load_config(tmp_path / "bms.toml").settings_for("van", "3").capacity_ah == 105
    tables = tomllib.loads(text)
    assert set(tables) == set(Config.model_fields)
    assert set(tables["fleet"]) == set(type(Config().fleet).model_fields)
    assert set(tables["cell"]) == set(CellSettings.model_fields)
    assert set(tables["mqtt"]) == set(MqttSettings.model_fields) - {"password", "broker_cert_file"}


def test_the_example_configurations_defaults_are_the_codes():
    blocks = (DEPLOY / "bms.toml").read_text().split("\n\n")
    defaults = [block for block in blocks if "such as th" not in block and "#[p" not in block]
    config = Config.model_validate(tomllib.loads(uncommented("\n".join(defaults))))
    assert config.cell.model_fields_set >= {"low_soc", "estimator"}
    assert config.model_dump() == Config().model_dump()


@pytest.mark.parametrize("name", ["bms.service", "bms-ina219.service", "bms-shutdown.service"])
def test_the_unit_is_valid_and_hardened(name, tmp_path):
    unit, text = tmp_path / name, (DEPLOY / name).read_text()
    unit.write_text(text.replace("/opt/bms-service/bin/bms", sys.executable))
    run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize(
    ("code", "status", "powers_off"),
    [("exited", "0", True), ("exited", "2", False), ("killed", "TERM", False)],
)
def test_the_shutdown_unit_powers_off_only_for_a_low_battery(code, status, powers_off):
    (script,) = re.findall(r"sh -c '(.*)'", (DEPLOY / "bms-shutdown.service").read_text())
    script = script.replace("$$", "$").replace("systemctl", "echo")
    said = run("sh", "-c", script, env={"EXIT_CODE": code, "EXIT_STATUS": status})
    assert ("poweroff" in said) == powers_off


def test_the_alert_rules_pass_their_unit_tests():
    folder = DEPLOY / "prometheus"
    run("promtool", "check", "config", folder / "prometheus.yml")
    run("promtool", "test", "rules", folder / "alerts_test.yml")
    alerts = re.findall(r"- alert: (\w+)", (folder / "alerts.yml").read_text())
    tested = re.findall(r"- alertname: (\w+)", (folder / "alerts_test.yml").read_text())
    assert sorted(alerts) == sorted(tested)


def test_compose_opens_only_ports_behind_a_required_password():
    for name, service in COMPOSE["services"].items():
        passwords = [v for key, v in service.get("environment", {}).items() if "PASSWORD" in key]
        assert all(re.fullmatch(r"\$\{\w+:\?.*\}", password) for password in passwords)
        if not all(port.startswith("127.0.0.1:") for port in service["ports"]):
            assert name in ("mosquitto", "grafana")
            assert passwords
        for volume in service["volumes"]:
            source = volume.partition(":")[0]
            assert source in COMPOSE["volumes"] or (DEPLOY / source).exists()


@pytest.fixture
def compose_broker(tmp_path):
    """Compose's start script and both configuration files, moved to a folder and to loopback."""
    port = free_port()

    def moved(text):
        text = re.sub(r"(/etc/mosquitto|/mosquitto/(config|data))\b", str(tmp_path), text)
        return text.replace("listener 1883", f"listener {port} 127.0.0.1")

    (tmp_path / "conf.d").mkdir()
    (tmp_path / "conf.d/bms.conf").write_text(moved((DEPLOY / "mosquitto/bms.conf").read_text()))
    main = moved((DEPLOY / "mosquitto/container.conf").read_text())
    (tmp_path / "mosquitto.conf").write_text(f"user root\nlog_dest none\n{main}")
    *shell, script = COMPOSE["services"]["mosquitto"]["command"]
    script = moved(script).replace("$$", "$").replace("mosquitto:mosquitto", str(os.getuid()))
    path = f"{Path(program('mosquitto')).parent}:{os.environ['PATH']}"
    environment = {"PATH": path, "SERVICE_PASSWORD": "one word", "BRIDGE_PASSWORD": "another"}
    with subprocess.Popen([*shell, script], env=environment) as broker:
        try:
            wait_for(lambda: broker.poll() is not None or listening(port))
            yield ("-h", "127.0.0.1", "-p", str(port), "-t", "bms/a/telemetry", "-q", "1")
        finally:
            broker.terminate()


def test_mosquitto_wants_a_password_and_queues_past_its_default(compose_broker):
    stranger = [program("mosquitto_pub"), *compose_broker, "-m", "1"]
    assert b"not authorised" in subprocess.run(stranger, capture_output=True).stderr
    service = (*compose_broker, "-u", "bms", "-P", "one word", "-c", "-i", "service", "-W", "60")
    run("mosquitto_sub", *service, "-E")
    lines = "".join(f"{k}\n" for k in range(3000))
    bridge = (*compose_broker, "-u", "bridge", "-P", "another")
    run("mosquitto_pub", *bridge, "-l", input=lines.encode())
    assert run("mosquitto_sub", *service, "-C", 3000) == lines

import os
import sys

import pytest

from bms_service.runtime.daemon import systemd


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("pa$$ #word  ", "pa$$ #word"),
        ("'a \"b\" \\c'", 'a "b" \\c'),
        ('"a \\"b\\" \\c"', 'a "b" \\c'),
        ("it's\\\\one\\\n line\r", "it's\\one line"),
    ],
)
def test_an_environment_file_is_read_as_systemd_reads_it(written, meant):
    text = f"# A=1\n; B=2\n\nPASSWORD = {written}\nNEXT=\n"
    assert systemd.read_environment(text) == {"PASSWORD": meant, "NEXT": ""}


@pytest.fixture
def adopted(tmp_path, monkeypatch):
    """The environment that a command gets on a machine with the unit."""
    monkeypatch.setattr(systemd, "UNIT", tmp_path / "bms.service")
    monkeypatch.setattr(systemd, "UNIT_CONFIG", tmp_path / "bms.toml")
    (tmp_path / "secrets.env").write_text("BMS_MQTT__PASSWORD=secret\n")
    monkeypatch.chdir(tmp_path)

    def run(command, user=0, prefix=sys.prefix, **environment):
        systemd.UNIT.write_text(f"[Service]\nExecStart={prefix}/bin/bms run\n")
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(os, "geteuid", lambda: user)
            systemd.adopt_unit_environment(command.split())
        return environment.get("BMS_MQTT__PASSWORD")

    return run


def test_root_gets_the_units_password(adopted):
    assert adopted("check") == adopted("check --config bms.toml") == "secret"
    assert adopted("check", BMS_MQTT__PASSWORD="mine") == "mine"


def test_the_password_is_kept_from_other_brokers(adopted):
    for flag in ("--broker mqtt://other", "--broker=mqtt://other", "--config other.toml"):
        assert adopted(f"check {flag}") is None


def test_other_users_installs_and_commands_get_nothing(adopted):
    others = adopted("check", user=1000), adopted("check", prefix="/other"), adopted("run")
    assert set(others) == {None}

import re
from pathlib import Path

import pytest

from bms_service.errors import UserError
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import Config, default_state_dir, load_config
from bms_service.runtime.fleet.settings import FleetSettings
from bms_service.runtime.mqtt.settings import MqttSettings


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **flags):
        (tmp_path / "bms.toml").write_text(text, encoding)
        return load_config(tmp_path / "bms.toml", **flags)

    return load


def test_the_manual_lists_every_key_and_its_example_loads(load):
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    cells = re.findall(r"^\| (`[^|]+) \|", page, re.MULTILINE)
    keys = {*Config.model_fields, *MqttSettings.model_fields, *CellSettings.model_fields}
    assert {key for cell in cells for key in re.findall(r"\w+", cell)} == keys
    assert load(page.split("```")[1].removeprefix("toml")).settings_for("van", "3").profile == "lfp"


def test_the_fleet_page_lists_every_key():
    page = (Path(__file__).parents[2] / "docs" / "fleet.md").read_text()
    assert [key for key in FleetSettings.model_fields if f"| `{key}` |" not in page] == []


def test_listeners_default_to_loopback():
    config = load_config()
    assert (str(config.http), str(config.mqtt.listen)) == ("127.0.0.1:9780", "127.0.0.1:1883")
    assert config.mqtt.broker is None and not config.mqtt.commands
    assert load_config(http=":80").http.is_loopback


def test_flags_override_the_environment_which_overrides_the_file(load, monkeypatch):
    monkeypatch.setenv("BMS_CELL__CAPACITY_AH", "2")
    monkeypatch.setenv("BMS_CELL__EMPTY_V", "2.6")
    monkeypatch.setenv("BMS_PACKS__SHED__LOW_SOC", "0.3")
    monkeypatch.setenv("BMS_UNRELATED", "x")
    text = "[cell]\ncapacity_ah = 1\nempty_v = 2.5\nfull_v = 4.1\n[packs.Shed]"
    config = load(text, capacity_ah=3, full_v=None)
    assert (config.cell.capacity_ah, config.cell.empty_v, config.cell.full_v) == (3, 2.6, 4.1)
    assert config.settings_for("Shed", "1").low_soc == 0.3


def test_a_cell_overrides_its_pack_which_overrides_the_defaults(load):
    config = load(
        '[cell]\nestimator = "ekf"\n[packs.shed]\nprofile = "lfp"\ncapacity_ah = 100\n'
        "[packs.shed.cells.3]\ncapacity_ah = 90",
        capacity_ah=3,
    )
    found = [config.settings_for(*name) for name in [("van", "3"), ("shed", "1"), ("shed", "3")]]
    assert [(cell.profile, cell.capacity_ah, cell.estimator) for cell in found] == [
        ("li-ion", 3, "ekf"),
        ("lfp", 100, "ekf"),
        ("lfp", 90, "ekf"),
    ]
    assert config.every_setting() == found


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file(load, tmp_path, encoding):
    (tmp_path / "secret").write_text("pass word\r\n")
    config = load(
        'state_dir = "état"\n[mqtt]\npassword_file = "secret"\n[packs.a]\nprofile = "my.toml"',
        encoding,
    )
    assert config.state_dir == tmp_path / "état"
    assert config.settings_for("a", "1").profile == str(tmp_path / "my.toml")
    assert config.mqtt.credentials() == ("bms", "pass word")


def test_state_goes_where_systemd_says(monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/bms:/var/lib/other")
    assert str(default_state_dir()) == "/var/lib/bms"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[cell]\ncapacity = 3", "cell.capacity: unknown key .did you mean `capacity_ah`"),
        ('broker = "mqtt://pi"', r"`broker`, in \[mqtt\]"),
        ("[cell]\ncapacity_ah = nan", "capacity_ah"),
        ("[cell", "not valid TOML"),
        ('http = "everywhere"', "HOST:PORT"),
        ('[mqtt]\nbroker = "http://pi"', "mqtt://HOST:PORT"),
        ('[mqtt]\nbroker = "mqtt://pi:99999"', "mqtt://HOST:PORT"),
        ('[mqtt]\nprefix = "bms/#"', "topic levels"),
        ('[mqtt]\nlisten = "0.0.0.0:1883"', "needs a password"),
        ('[mqtt]\nbroker = "mqtt://pi"\nca_file = "ca.pem"', "mqtts://"),
    ],
)
def test_a_mistake_is_named(load, text, said):
    with pytest.raises(UserError, match=said):
        load(text)


def test_passwords_stay_out_of_errors_and_reprs(load, monkeypatch):
    assert "hunter2" not in repr(load('[mqtt]\npassword = "hunter2"', broker="mqtt://a:hunter2@pi"))
    monkeypatch.setenv("BMS_MQTT__PASWORD", "hunter2")
    with pytest.raises(UserError, match="BMS_MQTT__PASWORD") as caught:
        load("", broker="ftp://me:hunter2@pi")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[banks.a]\npacks = ["a", "b"]', "both a bank and a pack"),
        ('[packs.x]\n[banks.x]\npacks = ["a"]', "both a bank and a pack"),
        ('[banks.x]\npacks = ["a"]\n[banks.y]\npacks = ["x"]', "list its packs instead"),
        ('[banks.x]\npacks = ["a", "a"]', "twice"),
        ('[banks."x/y"]\npacks = ["a"]', "cannot name"),
        ("[banks.x]\npacks = []", "at least 1"),
        ('[banks.x]\npack = ["a"]', "takes only `packs`"),
        ("[cell]\nreserve_soc = 20", "reserve_soc"),
        ("[cell]\nprofile = lfp", "profile = lfp"),
    ],
)
def test_a_bad_bank_reserve_or_line_is_explained(tmp_path, text, cause):
    (tmp_path / "bms.toml").write_text(text)
    with pytest.raises(UserError, match=cause):
        load_config(tmp_path / "bms.toml")

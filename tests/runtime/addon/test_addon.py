"""The add-on's process, against a stand-in Supervisor, Mosquitto and Chromium."""

import contextlib
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect, sync_playwright

from testbed.supervisor import INGRESS, PASSWORD, TOKEN, USERNAME
from testbed.support import Mosquitto, free_port, listening, program, wait_for
from tests.runtime.daemon.support import Client
from tests.runtime.notify.support import Hook

HOST = "127.0.0.2"
ADDON = """
import sys
from pathlib import Path
from bms_service.runtime.addon import __main__ as addon
from bms_service.runtime.addon.supervisor import Supervisor
url, address, port, folder = sys.argv[1:]
addon.RETRY_S = 0.5
places = Path(folder, "data"), Path(folder, "config")
addon.main(Supervisor(url, address, ("127.0.0.1", int(port)), *places), "--duration=5")
"""


def get(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=60) as answer:
            return answer.read().decode()
    except urllib.error.HTTPError as error:
        return str(error.code)
    except OSError:
        return ""


class Home:
    def __init__(self, folder, broker, root):
        self.folder, self.broker, self._root = folder, broker, root
        self.port, self.addon_port = free_port(), free_port()
        self.url = f"http://{HOST}:{self.port}{INGRESS}"
        self.file, self.log = folder / "config/bms.toml", folder / "log"

    def supervisor(self):
        addon = f"http://127.0.0.1:{self.addon_port}"
        arguments = map(str, (HOST, self.port, addon, "127.0.0.1", self.broker.port))
        return subprocess.Popen(
            [sys.executable, "-m", "testbed.supervisor", *arguments], cwd=self._root
        )

    @contextlib.contextmanager
    def addon(self, token=TOKEN, **options):
        defaults = {"profile": "auto", "notify_urls": [], "victron": False}
        (self.folder / "data/options.json").write_text(json.dumps(defaults | options))
        arguments = f"http://{HOST}:{self.port}", HOST, str(self.addon_port), self.folder
        environment = os.environ | {"SUPERVISOR_TOKEN": token}
        with self.log.open("w") as log:
            command = [sys.executable, "-c", ADDON, *arguments]
            process = subprocess.Popen(command, env=environment, stderr=log)
        try:
            wait_for(lambda: listening(self.addon_port) or process.poll() is not None)
            yield
        finally:
            process.terminate()
            status = process.wait(120)
        assert status == 0 and "Traceback" not in self.log.read_text(), self.log.read_text()

    def says(self, words, path=""):
        return wait_for(lambda: words in (text := get(self.url + path)) and text, 900)


@pytest.fixture
def home(tmp_path, pytestconfig):
    for name in ("data", "config", "broker"):
        (tmp_path / name).mkdir()
    users = tmp_path / "broker/users"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, USERNAME, PASSWORD], check=True)
    with Mosquitto(tmp_path / "broker", f"password_file {users}") as broker:
        home = Home(tmp_path, broker, pytestconfig.rootpath)
        with home.supervisor() as supervisor:
            try:
                wait_for(lambda: get(home.url))
                yield home
            finally:
                supervisor.terminate()


def test_from_its_options_a_jk_becomes_entities_and_a_page(home):
    chromium = program("chromium")
    heard = Client(home.broker.port, "homeassistant/#", "bms/+/victron", login=(USERNAME, PASSWORD))
    with home.addon(capacity_ah=100, victron=True), sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": 360, "height": 740})
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(home.url)
        expect(page.locator("#packs")).to_contain_text("jk-bms", timeout=900_000)
        page.get_by_role("link", name="what was found").click()
        expect(page.locator("section")).to_contain_text("positive is charge", timeout=60_000)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert all(url.startswith(home.url) for url in asked)
        assert get(f"http://127.0.0.1:{home.addon_port}/api/cells") == "403"
        wait_for(lambda: heard.payloads("bms/jk-bms/victron"))
        wait_for(lambda: sum(message.topic.endswith("/config") for message in heard.heard) >= 5)
    heard.close()
    assert PASSWORD not in home.log.read_text() + home.file.read_text()
    assert list(home.folder.glob("data/state/checkpoint*"))

    with home.addon(capacity_ah=100):
        assert "100 Ah, as given" in home.says("What was found", "setup")
    assert "looking for batteries" not in home.log.read_text()

    edited = home.file.read_text().replace('device = "jk-bms"', 'device = "jk-bms"\npack = "shed"')
    home.file.write_text(edited)
    with home.addon(capacity_ah=280):
        home.says('"shed"', "api/packs")
        home.says("has been edited", "setup")
    assert home.file.read_text() == edited


def test_what_stops_it_is_shown_on_the_page(home):
    with home.addon(token="another"):
        home.says("Home Assistant offers no broker")
    with home.addon():
        assert "jk-bms, read as esphome-jk-bms" in home.says("give the option capacity_ah")
    assert not home.file.exists()
    home.file.write_text("[cell]\ncapacty_ah = 1\n")
    with home.addon():
        home.says("did you mean `capacity_ah`")


def test_an_alarm_goes_where_the_options_say(home):
    source = '[[sources]]\npreset = "esphome-jk-bms"\ndevice = "jk-bms"\n'
    home.file.write_text(f'[cell]\nprofile = "lead-acid"\ncapacity_ah = 100\n{source}')
    with Hook() as hook, home.addon(notify_urls=[hook.url]):
        assert "jk-bms" in str(wait_for(lambda: hook.taken, 900))

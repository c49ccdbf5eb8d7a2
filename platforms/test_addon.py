"""What `make addon` writes, built by buildah and run against a stand-in Supervisor.

It is in a network of its own, whose loopback has the Supervisor's and the add-on's addresses.
"""

import json
import sys

from platforms.support import ROOT, buildah_with_base, need, process_under, run, running
from testbed.supervisor import INGRESS, PASSWORD, TOKEN, USERNAME
from testbed.support import Mosquitto, wait_for

SUPERVISOR, ADDON = "172.30.32.2", "172.30.33.1"
BROWSE = """
import shutil, sys
from playwright.sync_api import expect, sync_playwright
with sync_playwright() as playwright:
    page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
    page.goto(sys.argv[1])
    expect(page.locator("#packs")).to_contain_text("jk-bms", timeout=300_000)
    page.get_by_role("link", name="what was found").click()
    print(page.locator("section").inner_text())
"""


def test_from_its_options_alone_a_jk_becomes_entities_and_a_page(offline_debian, scratch, isolated):
    need("mosquitto", "mosquitto-clients", "chromium", "curl")
    buildah = buildah_with_base(offline_debian, scratch, isolated)
    run("make", "addon", f"ADDON={scratch / 'addon'}", cwd=ROOT)
    run(*buildah, "bud", "--build-arg=BASE=localhost/bms-base", "--tag=addon", scratch / "addon")
    run(*buildah, "from", "--name=addon", f"--add-host=supervisor:{SUPERVISOR}", "addon")
    inspected = json.loads(run(*buildah, "inspect", "--type=image", "addon"))

    for address in (SUPERVISOR, ADDON):
        run(*isolated, "ip", "address", "add", f"{address}/32", "dev", "lo")
    for name in ("data", "config"):
        (scratch / name).mkdir()
    options = {"profile": "auto", "capacity_ah": 100, "notify_urls": [], "victron": False}
    (scratch / "data/options.json").write_text(json.dumps(options))
    (scratch / "data/options.json").chmod(0o600)
    run("mosquitto_passwd", "-c", "-b", scratch / "users", USERNAME, PASSWORD)
    broker = Mosquitto(scratch, f"password_file {scratch / 'users'}")
    subscribe = [*isolated, "mosquitto_sub", "-p", broker.port, "-u", USERNAME, "-P", PASSWORD]
    supervisor = [SUPERVISOR, 80, f"http://{ADDON}:9780", "127.0.0.1", broker.port]
    addon = [*buildah, "run", f"--env=SUPERVISOR_TOKEN={TOKEN}"]
    addon += [f"--volume={scratch / name}:/{name}" for name in ("data", "config")]
    addon += ["addon", "--", *inspected["OCIv1"]["config"]["Cmd"]]
    curl = [*isolated, "curl", "--silent", "--noproxy", "*"]
    page = f"http://{SUPERVISOR}{INGRESS}"

    with (scratch / "log").open("w") as log, running(*isolated, "mosquitto", "-c", broker.config):
        wait_for(lambda: not run(*subscribe, "-t", "x", "-E", status=None))
        stand_in = [*isolated, sys.executable, "-m", "testbed.supervisor", *supervisor]
        with running(*stand_in, cwd=ROOT), running(*addon, stderr=log) as process:
            try:
                wait_for(lambda: "<h1>" in run(*curl, page, status=None))
                report = run(*isolated, sys.executable, "-c", BROWSE, page)
                configs = run(*subscribe, "-t", "homeassistant/#", "-C", 5, "-W", 120)
                refusal = run(*curl, f"http://{ADDON}:9780/api/cells")
            finally:
                # buildah does not pass a signal on.
                run("kill", process_under(process.pid, "python"), status=None)
                print("\n", (scratch / "log").read_text())
            assert process.wait(60) == 0
    assert "positive is charge" in report
    assert all(json.loads(line)["components"] for line in configs.splitlines())
    assert "sidebar" in refusal
    assert "compiling" not in (scratch / "log").read_text()
    assert list(scratch.glob("data/state/checkpoint*"))

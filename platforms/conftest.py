import os
import platform
import shutil
import sys

import pytest

from platforms.support import KEPT, ROOT, debian, need, run, running
from testbed.support import wait_for


@pytest.fixture(scope="session", autouse=True)
def suitable_machine():
    if os.geteuid() or platform.machine() != "x86_64" or not shutil.which("apt-get"):
        pytest.exit("run this as root, on Debian for amd64", returncode=2)


@pytest.fixture(scope="session")
def offline_debian():
    """Debian 12, holding all that the install guide asks apt and pip for."""
    packages = "systemd systemd-sysv dbus python3 ca-certificates curl sudo mosquitto-clients"
    root = debian("bookworm", "python3-venv", *packages.split())
    if not list(root.glob("var/cache/apt/archives/mosquitto_*.deb")):
        run("chroot", root, "apt-get", "update")
        run("chroot", root, "apt-get", "install", "--yes", "--download-only", "mosquitto")
    assert sys.version_info[:2] == (3, 11), "the wheels are fetched for Debian 12's Python"
    wanted = ["--constraint", ROOT / "constraints.txt", "hatchling", f"{ROOT}[ina219]"]
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", root / "wheels", *wanted)
    for ours in root.glob("wheels/bms_service-*"):
        ours.unlink()
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    return root


@pytest.fixture(scope="module")
def scratch(request):
    """An empty folder on the same disk as the downloads."""
    folder = KEPT / request.module.__name__
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def isolated():
    """A prefix that runs a command in a network of its own, which has only loopback."""
    need("iproute2")
    with running("unshare", "--net", "sleep", "infinity") as holder:
        network = f"/proc/{holder.pid}/ns/net"
        wait_for(lambda: os.readlink(network) != os.readlink("/proc/self/ns/net"))
        prefix = ["nsenter", f"--net={network}"]
        run(*prefix, "ip", "link", "set", "lo", "up")
        yield prefix

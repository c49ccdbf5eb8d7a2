"""Running programs, and keeping what is slow to download in .platforms/."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
KEPT = ROOT / ".platforms"
UV_INSTALL = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]


def run(*command, status=0, **options):
    """What the command printed. With `status=None`, any exit status will do."""
    done = subprocess.run(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=3600,
        **({} if "input" in options else {"stdin": subprocess.DEVNULL}) | options,
    )
    assert status in (None, done.returncode), f"{command}:\n{done.stdout[-6000:]}"
    return done.stdout


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def need(*packages):
    """Install Debian's packages on this machine, unless it has them."""
    if subprocess.run(["dpkg", "--status", *packages], capture_output=True).returncode:
        run("apt-get", "update")
        quietly = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
        run("apt-get", "install", "--yes", "--no-install-recommends", *packages, env=quietly)


def kept(name, build):
    """The folder that `build` filled, in this run or an earlier one."""
    folder, done = KEPT / name, KEPT / f"{name}.done"
    if not done.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        build(folder)
        done.touch()
    return folder


def debian(suite, *packages):
    """A minimal Debian of that release."""

    def build(folder):
        need("debootstrap")
        run(
            *("debootstrap", "--variant=minbase", f"--include={','.join(packages)}", suite, folder),
            *("", "sid"),  # The usual mirror, and the script that suits every release.
        )
        (folder / "etc/hosts").write_text("127.0.0.1 localhost\n")

    return kept(suite, build)


def copy_checkout(target):
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0")[:-1]:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, target / name)


def buildah_with_base(root, scratch, isolated):
    """The command, with a store of its own that holds this Debian as `bms-base`."""
    need("buildah")
    command = [*isolated, "env", "BUILDAH_ISOLATION=chroot", "buildah", "--storage-driver=vfs"]
    command += ["--root", scratch / "store", "--runroot", scratch / "run"]
    run(*command, "from", "--name=base", "scratch")
    run(*command, "add", "base", root, "/")
    run(*command, "commit", "--rm", "base", "bms-base")
    return command


def process_under(pid, name):
    for task in os.listdir(f"/proc/{pid}/task"):
        for child in run("cat", f"/proc/{pid}/task/{task}/children").split():
            if run("cat", f"/proc/{child}/comm") == f"{name}\n":
                return child
            if found := process_under(child, name):
                return found

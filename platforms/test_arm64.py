"""Estimates on an emulated Cortex-A76, the Pi 5's core, against this machine's."""

import platform
import sys

import numpy as np
import pytest

from platforms.support import ROOT, UV_INSTALL, copy_checkout, kept, run

ESTIMATE = """
import platform, sys
import numpy as np
from bms_service import Monitor
log = np.load(sys.argv[1])
columns = [log[name] for name in ("time_s", "voltage_v", "current_a", "temperature_c")]
np.savez(sys.argv[2], **Monitor(sys.argv[3], capacity_ah=100).feed(*columns))
print(platform.machine())
"""


def unpack(folder, architecture, *packages):
    """Packages with their dependencies, by an apt with its own state. Nothing is installed."""
    (folder / "apt/lists/partial").mkdir(parents=True)
    (folder / "apt/archives/partial").mkdir(parents=True)
    (folder / "apt/status").touch()
    options = {
        "APT::Architecture": architecture,
        "APT::Architectures": architecture,
        "Dir::State": folder / "apt",
        "Dir::State::status": folder / "apt/status",
        "Dir::Cache": folder / "apt",
        "Dir::Cache::archives": folder / "apt/archives",
    }
    apt = ["apt-get", *(f"-o={name}={value}" for name, value in options.items())]
    run(*apt, "update", status=None)  # A source may not have this architecture.
    run(*apt, "install", "--yes", "--download-only", "--no-install-recommends", *packages)
    for package in folder.glob("apt/archives/*.deb"):
        run("dpkg", "--extract", package, folder)


@pytest.fixture(scope="module")
def arm_python(scratch):
    qemu = kept("qemu", lambda folder: unpack(folder, "amd64", "qemu-user-static"))
    root = kept(
        "arm64", lambda folder: unpack(folder, "arm64", "python3", "libstdc++6", "libgomp1")
    )
    wheels = ["--python-platform=aarch64-manylinux_2_36", "--constraint", ROOT / "constraints.txt"]
    run(*UV_INSTALL, *wheels, "--target", scratch / "site", "-r", ROOT / "pyproject.toml")
    copy_checkout(scratch / "src")  # The run is long, and the files may be edited meanwhile.
    return [
        *("env", f"PYTHONPATH={scratch}/site", f"NUMBA_CACHE_DIR={scratch}/kernels"),
        *(qemu / "usr/bin/qemu-aarch64-static", "-cpu", "cortex-a76", "-L", root),
        *(root / "usr/bin/python3", "-S"),
    ]


def three_cycles(chemistry):
    from bms_service.cell.profile import load_profile
    from bms_service.simulation.series import SeriesString
    from bms_service.simulation.trace import as_samples, cheap_sensor

    cell, parts = SeriesString(load_profile(chemistry), 100.0, health=[0.9], soc=0.9), []
    for _ in range(3):
        parts += [cell.discharge([30.0] * 20 + [90.0] * 10, to_soc=0.1), cell.rest(1800)]
        parts += [cell.charge(50.0), cell.rest(1800)]
    return as_samples(cheap_sensor(100.0).read(np.concatenate(parts), seed=1))


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion"])
def test_the_estimates_are_this_machines(arm_python, scratch, chemistry):
    np.save(scratch / "log.npy", three_cycles(chemistry))
    results = []
    for python, machine in (([sys.executable], platform.machine()), (arm_python, "aarch64")):
        arguments = [scratch / "log.npy", scratch / f"{machine}.npz", chemistry]
        said = run(*python, "-c", ESTIMATE, *arguments, cwd=scratch / "src")
        assert said.split()[-1] == machine
        results.append(dict(np.load(arguments[1])))
    here, there = results
    print(f"\nlargest difference in SoC: {np.nanmax(abs(here['soc'] - there['soc'])):.1e}")
    assert np.isfinite(here["soh"][-1])
    for name, column in here.items():
        np.testing.assert_allclose(there[name], column, rtol=1e-6, atol=1e-6, err_msg=name)

"""deploy/Dockerfile, built by buildah on a Debian base, with no network and no registry."""

import pytest

from platforms.support import ROOT, buildah_with_base, process_under, run, running
from testbed.support import wait_for

HEALTH = "{{index .Docker.Config.Healthcheck.Test 4}}"


@pytest.fixture(scope="module")
def buildah(offline_debian, scratch, isolated):
    command = buildah_with_base(offline_debian, scratch, isolated)
    options = ["--format=docker", "--build-arg=BASE=localhost/bms-base", "--tag=bms-service"]
    run(*command, "bud", *options, "--file=deploy/Dockerfile", ".", cwd=ROOT)
    run(*command, "from", "--name=bms", "bms-service")
    print("\n", run(*command, "run", "bms", "--", "du", "-sm", "/opt/bms-service"))
    return command


def test_the_service_starts_with_nothing_to_compile(buildah, scratch):
    inside = [*buildah, "run", "bms", "--"]
    probe = run(*buildah, "inspect", "--type=image", "--format", HEALTH, "bms-service")
    service = ["bms", "run", "--profile=lfp", "--capacity-ah=100", "--estimator=ekf"]
    with (scratch / "log").open("w") as log, running(*inside, *service, stderr=log) as process:
        wait_for(lambda: process.poll() is not None or "connected" in (scratch / "log").read_text())
        run(*inside, "python3", "-I", "-c", probe)
        # buildah does not pass a signal on, so stop the service that it started.
        run("kill", process_under(process.pid, "bms"))
        assert process.wait(60) == 0
    assert "compiling" not in (scratch / "log").read_text()


def test_what_was_trimmed_is_not_missed(buildah):
    inside = [*buildah, "run", "bms", "--"]
    assert "Status page" in run(*inside, "bms", "demo", "--duration=5")
    run(*inside, "bms", "gains", "lfp", "--out=/var/lib/bms-service/gains.toml")

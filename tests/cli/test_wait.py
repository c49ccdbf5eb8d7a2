import subprocess

import pytest

from bms_service.cli import wait
from bms_service.outputs.service_status import ServiceStatus
from testbed.support import BMS, bms
from tests.outputs.site import LONG_AFTER_S, served
from tests.pipeline.packs.site import START_S, feed, frames, site


class StillWaiting(Exception):
    pass


@pytest.fixture
def ends(monkeypatch):
    """Whether the command ends within ten looks at this pipeline."""

    def run(pipeline, *arguments, **options):
        looks = iter(range(10))

        def sleep(_):
            if next(looks, None) is None:
                raise StillWaiting

        monkeypatch.setattr(wait, "sleep", sleep)
        with served(pipeline, ServiceStatus()) as (url, _):
            try:
                wait.command(*arguments, http=url.removeprefix("http://"), **options)
            except StillWaiting:
                return False
        return True

    return run


def battery(current_a, **banks):
    """It holds about 60 of 100 Ah."""
    made = site(banks)
    feed(made, frames(made, "b", current_a, end_s=60))
    return made


def test_either_limit_ends_it_but_only_while_discharging(ends):
    assert ends(battery(10.0), soc_below=0.7)
    assert ends(battery(10.0), "b", soc_below=0.1, seconds_below=7 * 3600)
    assert not ends(battery(10.0), soc_below=0.5, seconds_below=3600)
    assert not ends(battery(-10.0), soc_below=0.7)
    assert not ends(battery(0.0), soc_below=0.7)


def test_stale_figures_and_a_wrong_name_end_nothing(ends, caplog):
    assert not ends(battery(10.0), "typo", soc_below=0.7)
    assert caplog.text.count("no battery 'typo' (it has b)") == 1
    (made := battery(10.0)).expire(START_S + LONG_AFTER_S)
    assert not ends(made, soc_below=0.7)


def test_a_bank_speaks_for_its_packs(ends):
    made = battery(10.0, house=["a", "b"])
    feed(made, frames(made, "a", 10.0, end_s=60))
    for cell in made.roster.packs["a"]:
        made.set_soc(cell, 0.95)
    assert not ends(made, soc_below=0.7)
    assert ends(made, "b", soc_below=0.7)


def test_it_outwaits_the_service_and_a_signal_is_no_success():
    with served(battery(10.0), ServiceStatus()) as (url, _):
        options = "--soc-below", "0.7", "--http", url.removeprefix("http://")
        assert "b is discharging at 60 %" in bms("wait", *options).stdout
    with subprocess.Popen([*BMS, "wait", *options], stderr=subprocess.PIPE, text=True) as process:
        assert "does not answer" in process.stderr.readline()
        process.terminate()
        assert process.wait() != 0


@pytest.mark.parametrize("options", [[], ["--soc-below", "10"], ["--seconds-below", "nan"]])
def test_bad_limits_are_refused(options):
    assert "-below" in bms("wait", *options, status=2).stderr

"""When refits run and when their results are adopted, whatever becomes of the child process."""

import sys
from concurrent.futures import Future

import numpy as np
import pytest

from bms_service.cell.refit_messages import RefitResult, Verdict
from bms_service.errors import UserError
from bms_service.pipeline.learning import ADOPT_AFTER_S, Learner
from bms_service.pipeline.results import CHOICES
from bms_service.runtime import refit as runtime
from bms_service.runtime.refit import SubprocessRefitter
from testbed.learning_streams import Recorder
from testbed.support import wait_for
from tests.learning.cells import PERIOD_S, adoptions, cycles, pipeline, read, string, words

REFITTING = CHOICES["learning"].index("refitting")
SLEEP = (sys.executable, "-c", "import time; time.sleep(600)")


@pytest.fixture(scope="module")
def samples():
    return read(cycles(string(), 1))


@pytest.fixture(scope="module")
def usual(samples):
    return pipeline().step(samples, True)


@pytest.fixture(scope="module")
def midway(usual):
    """A sample between the refit's start and its adoption."""
    return int(np.argmax(usual.estimates["learning"] == REFITTING)) + 20


def test_adoption_follows_the_request_by_a_fixed_stretch_of_sample_time(usual):
    began_s = usual.estimates["time_s"][usual.estimates["learning"] == REFITTING][0]
    (adopted,) = adoptions(usual)
    assert adopted.time_s - began_s == pytest.approx(ADOPT_AFTER_S, abs=PERIOD_S)


def test_batches_and_a_restart_during_the_refit_change_nothing(samples, usual, midway):
    first, second = pipeline(), pipeline()
    parts = [first.step(batch, True) for batch in np.array_split(samples[:midway], 37)]
    second.load(first.dump("pack0"))
    parts.append(second.step(samples[midway:], True))
    estimates = np.concatenate([part.estimates for part in parts])
    for field in ("soc", "soc_low", "profile", "learning"):
        np.testing.assert_array_equal(estimates[field], usual.estimates[field])

    third = pipeline()
    third.load(second.dump("pack0"))
    assert third.profile_of(0) == second.profile_of(0)
    assert third.profile_of(0).origin == "learned"


def test_a_child_process_gives_the_same_result(samples, usual):
    with SubprocessRefitter(live=True) as refitter:
        made = pipeline(refitter)
        ready = int(np.argmax(usual.estimates["learning"] == REFITTING)) + 2
        made.step(samples[:ready])
        wait_for(lambda: not refitter._unfinished)
        estimates = made.step(samples[ready:], True).estimates
    assert words(estimates, "profile") == ["generic", "learned"]
    np.testing.assert_allclose(estimates["soc"], usual.estimates["soc"][ready:], atol=1e-5)


@pytest.mark.parametrize("change", [{"capacity_ah": 2.0}, {"profile": "lfp"}, {"learn": False}])
def test_a_stored_refit_is_dropped_if_the_settings_have_changed(samples, midway, change):
    first, recorder = pipeline(), Recorder()
    first.step(samples[:midway])
    second = pipeline(recorder, **change)
    second.load(first.dump("pack0"))
    assert not adoptions(second.step(samples[midway:]))
    assert not recorder.requests


def test_a_replaced_cell_does_not_inherit_a_refit(samples, midway):
    made = pipeline()
    made.step(samples[:midway])
    made.reset(0)
    assert not adoptions(made.step(samples[midway:]))


@pytest.mark.parametrize("data", [b"", b"[", b'{"version": 2, "jobs": []}'])
def test_damaged_or_newer_stored_refits_are_refused(data):
    with pytest.raises(UserError, match="damaged, or from a newer release"):
        Learner(pipeline(), None).load([0], data)


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("raise MemoryError", "MemoryError"),
        ("import os; os.kill(os.getpid(), 9)", "Killed"),
        ("print('nonsense')", "Invalid JSON"),
        ("import time; time.sleep(600)", "took over"),
    ],
)
def test_a_failed_refit_loses_nothing(program, cause, caplog):
    cells = string()
    with SubprocessRefitter(timeout_s=0.2 if "sleep" in program else 120) as refitter:
        refitter.command = (sys.executable, "-c", program)
        made = pipeline(refitter)
        assert not adoptions(made.step(read(cycles(cells, 1))))
    assert cause in caplog.text

    later = pipeline()
    later.load(made.dump("pack0"))
    assert adoptions(later.step(read(cycles(cells, 1))))
    assert "from 2 discharges" in later.profile_of(0).notes[0]


def test_many_packs_queue_for_one_child_and_a_live_driver_does_not_wait(samples):
    packs = runtime.SHORT_QUEUE + 3
    together = np.repeat(samples, packs)
    together["cell"] = np.arange(len(together)) % packs
    with SubprocessRefitter(live=True) as refitter:
        refitter.command = SLEEP
        made = pipeline(refitter, packs=packs)
        made.step(together)
        child = wait_for(lambda: refitter._child)
        assert sum(future.running() for future in refitter._unfinished) == 1
        assert (made.estimates()["learning"] == REFITTING).all()
    assert child.poll() is not None

    later = pipeline()
    later.load(made.dump("pack0"))
    more = samples[-1:].repeat(100)
    more["time_s"] += PERIOD_S * np.arange(1, 101)
    assert adoptions(later.step(more))


def test_a_live_driver_waits_only_so_long_for_a_slow_refit(samples, monkeypatch):
    monkeypatch.setattr(runtime, "PATIENCE_S", 0.05)
    with SubprocessRefitter(live=True) as refitter:
        refitter.command = SLEEP
        stepped = pipeline(refitter).step(samples, True)
    assert words(stepped.estimates, "learning")[-1] == "refitting"


class Agreeable(Recorder):
    """Adopts at once, without the cost of a fit."""

    def submit(self, request):
        self.requests.append(request)
        profile = request.base.model_copy(update={"origin": "learned"})
        future = Future()
        future.set_result(RefitResult(profiles=[profile], verdicts=[Verdict(profile=0, reason="")]))
        return future


def test_refits_back_off_but_a_new_temperature_brings_one_forward():
    cells, refitter = string(dt_s=60), Agreeable()
    made = pipeline(refitter)
    made.step(read(cycles(cells, 300)))
    assert len(refitter.requests) == 5
    cells.temperature_c = 5.0
    made.step(read(cycles(cells, 3, to_soc=0.3)))
    assert len(refitter.requests) == 6

"""No measured log may get clearly worse. After a gain: `python -m benchmarks.scoreboard --save`."""

import numpy as np
import pytest

from testbed import baseline, looks, running, trial_sets
from testbed.support import needs_data
from testbed.trials import judge


@needs_data
@pytest.mark.parametrize("name", trial_sets.MEASURED)
def test_no_measured_log_is_clearly_worse(name, tmp_path):
    trials = list(trial_sets.SETS[name](tmp_path))
    scores = baseline.scores_of(trials, (judge(trial, running.run(trial)) for trial in trials))
    assert len(scores) > 100
    assert list(baseline.worse(scores, baseline.load())) == []


@needs_data
def test_a_slice_of_the_simulated_owners():
    figures = [judge(trial, running.run(trial)) for trial in trial_sets.owners(5000, 40)]
    mean = {name: np.mean([each[name] for each in figures]) for name in figures[0] if "soc" in name}
    assert mean["soc score"] <= 20
    assert mean["soc error"] <= 2.8
    assert sum(each["false alarm"] > 0 for each in figures) <= 2


@needs_data
def test_the_quick_run_sees_what_the_public_interface_does():
    (trial,) = trial_sets.owners(5000, 1)
    public = looks.look(trial.settings, trial.columns, trial.rows)
    assert judge(trial, running.run(trial)) == pytest.approx(judge(trial, public))


def test_only_a_clear_loss_fails():
    was = {"log": {"soc score": 10.0, "soh error": 1.0}}
    assert not list(baseline.worse({"log": {"soc score": 11.0, "soh error": 0.5}}, was))
    assert len(list(baseline.worse({"log": {"soc score": 12.0}}, was))) == 2

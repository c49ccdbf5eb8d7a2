"""The forecast and the track record on real batteries. benchmarks/nights.py has the rest."""

import numpy as np
import pytest

from testbed.nights import SITES, forecast_scores, record_scores, run
from testbed.support import needs_data

pytestmark = needs_data


@pytest.mark.parametrize("name", ["pylontech_home/module1", "studer_lead_acid/site2"])
def test_the_forecast_at_dusk_beats_the_median_of_a_week(name):
    found = run(name)
    _, unknown, ((miss, covered), (baseline, _)) = forecast_scores(
        found, SITES[name]["capacity_ah"]
    )
    assert miss <= baseline and 85 <= covered <= 95 and not unknown
    if "home" in name:
        record, truth = np.transpose(record_scores(found))
        assert record == pytest.approx(truth, abs=0.5)

import numpy as np
import pytest

import bms_service
from bms_service import Monitor, UserError, load_profile
from tests.pipeline.rig import drive


def test_the_public_names():
    assert bms_service.__all__ == ["Monitor", "UserError", "load_profile"]


def test_arrays_and_single_samples_agree():
    samples, soc = drive(300)
    columns = [samples[name] for name in ("time_s", "voltage_v", "current_a")]
    columns[1][100] = 0
    whole, single = Monitor("li-ion", capacity_ah=3), Monitor(load_profile("li-ion"), capacity_ah=3)
    result = whole.feed(*columns)
    for row in zip(*columns, strict=True):
        single.feed(*row)
    assert whole.estimate() == single.estimate()
    assert whole.estimate()["soc"] == result["soc"][-1] == pytest.approx(soc[-1], abs=0.03)
    assert whole.estimate()["soh"] is None
    assert np.flatnonzero(np.isnan(result["soc"])).tolist() == [100]
    assert whole.rejected() == {"impossible": 1}


def test_mistakes_are_named():
    with pytest.raises(UserError, match="capacity_ah"):
        Monitor(capacity_ah=-1)
    with pytest.raises(UserError, match="cells-in-series"):
        Monitor(full_v=42)
    with pytest.raises(UserError, match="one length"):
        Monitor().feed([0, 1], [3.7, 3.7, 3.7], 0)

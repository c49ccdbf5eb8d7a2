"""`reserve_v` and `equalise_v`."""

import numpy as np
import pytest

from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.settings import CellSettings
from testbed.alarms import samples_of
from tests.pipeline.guard.plant import cells
from tests.pipeline.rig import alarms, final, pipeline, steady


@pytest.mark.parametrize("size", [0.7, 1.0])
def test_time_to_go_and_low_soc_end_at_the_reserve(size):
    current_c = np.resize(np.repeat([0.3, 0.4], 5), 1500)
    log = cells(current_c, "li-ion", (0.97,), size=size)
    log = log.rows(slice(np.argmax(log.voltage_v[:, 0] < 3.45)))
    plain, rows = (
        pipeline(capacity_ah=100, **reserve).step(samples_of(log), True).estimates
        for reserve in ({}, {"reserve_v": 3.45})
    )
    left_s = log.time_s[-1] - log.time_s
    near = np.searchsorted(-left_s, -600)
    assert plain["time_to_empty_s"][near] > 1500
    assert rows["time_to_empty_s"][near] == pytest.approx(600, abs=300)
    assert left_s[np.argmax(rows["alarms"] & bit("low_soc") != 0)] > 300
    assert np.array_equal(rows["soc"], plain["soc"])


@pytest.mark.parametrize(
    ("voltage_v", "hours", "equalise_v", "raised"),
    [(15.5, 3, None, True), (15.5, 3, 15.5, False), (15.5, 12, 15.5, True), (16.1, 1, 15.5, True)],
)
def test_an_equalisation_is_allowed_for_some_hours(voltage_v, hours, equalise_v, raised):
    samples = steady(60 * hours, voltage_v, -0.05, dt_s=60)
    last = final(samples, profile="lead-acid", equalise_v=equalise_v)[1]
    assert alarms(last) == ({"over_voltage"} if raised else set())


@pytest.mark.parametrize(
    "settings",
    [{"reserve_v": 4.5}, {"equalise_v": 4.3}, {"profile": "lead-acid", "equalise_v": 14.0}],
)
def test_a_voltage_that_cannot_be_meant_is_refused(settings):
    with pytest.raises(UserError, match=list(settings)[-1]):
        pipeline().prepare(CellSettings(capacity_ah=3, **settings))

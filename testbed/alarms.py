"""Run a string's recording through the pipeline, for its alarms and its SoC."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Estimates, Event
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples
from testbed.logs import Floats, Recording


class Outcome(NamedTuple):
    raised: dict[str, list[Event]]
    """By the alarm's name."""
    estimates: Estimates
    true_soc: Floats
    """For each estimate."""
    pipeline: Pipeline


def samples_of(log: Recording) -> Samples:
    samples = np.zeros(log.voltage_v.shape, SAMPLE)
    samples["cell"] = range(samples.shape[1])
    samples["voltage_v"] = log.voltage_v
    samples["time_s"] = samples["arrival_s"] = log.time_s[:, None]
    samples["current_a"] = log.current_a[:, None]
    samples["temperature_c"] = log.temperature_c[:, None]
    return samples.ravel()


def replay(log: Recording, *, every_sample: bool = False, **settings: Any) -> Outcome:
    chosen = CellSettings(**settings)
    pipeline = Pipeline(lambda *_: chosen, Roster(), Rejections())
    for cell in range(log.voltage_v.shape[1]):
        pipeline.roster.enrol("pack", str(cell + 1))
    stepped = pipeline.step(samples_of(log), every_sample, outlook=False)
    raised = defaultdict(list)
    for event in stepped.events:
        if event.event == "alarm_raised" and event.alarm:
            raised[event.alarm].append(event)
    return Outcome(dict(raised), stepped.estimates, log.soc.ravel()[stepped.accepted], pipeline)

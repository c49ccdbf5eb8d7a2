"""Streams of drive cycles, faults to spoil them, and a way to watch their refits."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future

import numpy as np

from bms_service.calibration.refit import refit
from bms_service.cell.refit_messages import RefitRequest, RefitResult
from bms_service.telemetry.log import Log

UNLOGGED_S = 6 * 3600.0

STREAMS = {
    "Panasonic": ("cycle1_25c", "la92_25c", "cycle2_25c", "us06_25c"),
    "LFP": ("dyn_25c", "dyn_15c", "dyn_35c", "dyn_45c"),
}


def one_stream(logs: Sequence[Log]) -> tuple[Log, list[slice]]:
    """The logs end to end, with an unlogged charge between them, and the rows of each."""
    times, parts, start_s, first = [], [], 0.0, 0
    for log in logs:
        times.append(log.time_s - log.time_s[0] + start_s)
        parts.append(slice(first, first + len(log.time_s)))
        start_s, first = times[-1][-1] + UNLOGGED_S, parts[-1].stop
    columns = (np.concatenate(column) for column in zip(*(log[2:] for log in logs), strict=True))
    return Log("stream", np.concatenate(times), *columns), parts


class Recorder:
    """A refitter that works in this process, and keeps what it was asked and what it answered."""

    def __init__(self) -> None:
        self.requests: list[RefitRequest] = []
        self.results: list[RefitResult] = []

    def submit(self, request: RefitRequest) -> Future[RefitResult | None]:
        self.requests.append(request)
        self.results.append(refit(request))
        future: Future[RefitResult | None] = Future()
        future.set_result(self.results[-1])
        return future

    def wait(self, future: Future[RefitResult | None]) -> bool:
        return True


def _later(log: Log) -> np.ndarray:
    return np.arange(len(log.time_s)) > len(log.time_s) / 2


def _noise(log: Log, sigma: float) -> np.ndarray:
    return np.random.default_rng(1).normal(0, sigma, len(log.time_s))


FAULTS: dict[str, Callable[[Log, float], Log]] = {
    "Current clipped at 1C": lambda log, one_c: log._replace(
        current_a=np.clip(log.current_a, -one_c, one_c)
    ),
    "Current soft-limited near 1C": lambda log, one_c: log._replace(
        current_a=one_c * np.tanh(log.current_a / one_c)
    ),
    "Current reads 0 below 0.5C": lambda log, one_c: log._replace(
        current_a=log.current_a * (np.abs(log.current_a) > one_c / 2)
    ),
    "Half the current bypasses the shunt, from midway": lambda log, _: log._replace(
        current_a=log.current_a * (1 - _later(log) / 2)
    ),
    "Offset jumps by 0.1C midway": lambda log, one_c: log._replace(
        current_a=log.current_a + 0.1 * one_c * _later(log)
    ),
    "Current sign reversed": lambda log, _: log._replace(current_a=-log.current_a),
    "Voltage drops by 80 mV midway": lambda log, _: log._replace(
        voltage_v=log.voltage_v - 0.08 * _later(log)
    ),
    "Voltage has 40 mV of noise": lambda log, _: log._replace(
        voltage_v=log.voltage_v + _noise(log, 0.04)
    ),
}

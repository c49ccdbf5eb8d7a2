"""The Prometheus text format, read from the pipeline's arrays when it is scraped.

A large site has 200,000 series, which prometheus-client takes seconds to write. Those of cells
and packs are therefore formatted here, a column at a time.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bms_service.outputs.payloads import cell_name
from bms_service.outputs.service_status import ServiceStatus
from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import STALE, Estimates, Summaries
from bms_service.telemetry.roster import Roster

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SECONDS_PER_HOUR = 3600.0


class Family(NamedTuple):
    """A metric that shows one field of an estimate or of a pack's summary."""

    name: str
    field: str
    help: str
    scale: float = 1.0
    lasting: bool = False
    """It changes over weeks, so it still holds when the samples stop."""
    kind: str = "gauge"


# fmt: off
CELL_GAUGES = (
    Family("bms_cell_voltage_volts", "voltage_v", "The latest voltage."),
    Family("bms_cell_current_amperes", "current_a", "The latest current, positive on discharge."),
    Family("bms_cell_temperature_celsius", "temperature_c", "The latest temperature."),
    Family("bms_cell_soc_ratio", "soc", "State of charge."),
    Family("bms_cell_soc_low_ratio", "soc_low", "Lower end of the SoC's 95 % interval."),
    Family("bms_cell_soc_high_ratio", "soc_high", "Upper end of the SoC's 95 % interval."),
    Family("bms_cell_energy_joules", "energy_wh", "Energy left.", SECONDS_PER_HOUR),
    Family("bms_cell_time_to_empty_seconds", "time_to_empty_s", "Time to the cut-off."),
    Family("bms_cell_time_to_full_seconds", "time_to_full_s", "Time to a full charge."),
    Family("bms_cell_max_discharge_watts", "max_discharge_w", "Discharge power allowed for 10 s."),
    Family("bms_cell_max_charge_watts", "max_charge_w", "Charge power allowed for 10 s."),
    Family("bms_cell_capacity_amp_hours", "capacity_ah", "Maximum capacity.", lasting=True),
    Family("bms_cell_soh_ratio", "soh", "State of health.", lasting=True),
    Family("bms_cell_soh_low_ratio", "soh_low", "Lower end of the SoH's 95 % interval.",
           lasting=True),
    Family("bms_cell_soh_high_ratio", "soh_high", "Upper end of the SoH's 95 % interval.",
           lasting=True),
    Family("bms_cell_fade_ratio", "fade_ratio",
           "The share of its deliverable charge lost since first measured.", lasting=True),
    Family("bms_cell_cycles", "cycles", "Equivalent full cycles so far.", lasting=True),
    Family("bms_cell_cycles_left", "cycles_left", "Equivalent full cycles until SoH 0.8.",
           lasting=True),
    Family("bms_cell_resistance_ohms", "resistance_ohm", "Learned series resistance.",
           lasting=True),
    Family("bms_cell_resistance_growth_ratio", "resistance_growth_ratio",
           "Resistance now over that when first seen.", lasting=True),
    Family("bms_cell_current_offset_amperes", "current_offset_a",
           "Learned offset of the current sensor.", lasting=True),
)
PACK_GAUGES = (
    Family("bms_pack_voltage_volts", "voltage_v", "The voltage across the pack or bank."),
    Family("bms_pack_current_amperes", "current_a", "The latest current, positive on discharge."),
    Family("bms_pack_soc_ratio", "soc", "The share of its usable capacity that it holds."),
    Family("bms_pack_soc_low_ratio", "soc_low", "Lower end of the SoC's 95 % interval."),
    Family("bms_pack_soc_high_ratio", "soc_high", "Upper end of the SoC's 95 % interval."),
    Family("bms_pack_soh_ratio", "soh", "State of health, of what it can use.", lasting=True),
    Family("bms_pack_soh_low_ratio", "soh_low", "Lower end of the SoH's 95 % interval.",
           lasting=True),
    Family("bms_pack_soh_high_ratio", "soh_high", "Upper end of the SoH's 95 % interval.",
           lasting=True),
    Family("bms_pack_last_full_timestamp_seconds", "last_full_s", "When it was last full.",
           lasting=True),
    Family("bms_pack_consumed_coulombs", "consumed_ah", "The net charge drawn since it was full.",
           SECONDS_PER_HOUR),
    Family("bms_pack_lowest_soc_ratio", "lowest_soc", "The lowest SoC expected within 16 hours."),
    Family("bms_pack_lowest_soc_low_ratio", "lowest_soc_low", "Lower end of its 90 % interval."),
    Family("bms_pack_lowest_soc_high_ratio", "lowest_soc_high", "Upper end of its 90 % interval."),
    Family("bms_pack_lowest_soc_timestamp_seconds", "lowest_soc_time_s",
           "When SoC will be lowest."),
    Family("bms_pack_device_soc_ratio", "device_soc", "The BMS's or shunt's own SoC."),
    Family("bms_pack_soc_error_ratio", "soc_error", "RMS error of the past SoC.", lasting=True),
    Family("bms_pack_device_soc_error_ratio", "device_soc_error",
           "RMS error of the device's past SoC.", lasting=True),
    Family("bms_pack_power_watts", "power_w", "The latest power, positive on discharge."),
    Family("bms_pack_energy_joules", "energy_wh", "Energy left.", SECONDS_PER_HOUR),
    Family("bms_pack_time_to_empty_seconds", "time_to_empty_s", "Time to the cut-off or reserve."),
    Family("bms_pack_time_to_full_seconds", "time_to_full_s", "Time to a full charge."),
    Family("bms_pack_temperature_celsius", "temperature_c", "The warmest probe."),
    Family("bms_pack_min_cell_volts", "min_cell_v", "The lowest cell's voltage."),
    Family("bms_pack_max_cell_volts", "max_cell_v", "The highest cell's voltage."),
    Family("bms_pack_charged_joules_total", "charged_wh", "Energy that has gone in.",
           SECONDS_PER_HOUR, lasting=True, kind="counter"),
    Family("bms_pack_discharged_joules_total", "discharged_wh", "Energy that has come out.",
           SECONDS_PER_HOUR, lasting=True, kind="counter"),
    Family("bms_pack_imbalance_ratio", "imbalance_ratio", "The spread of the cells' SoC."),
    Family("bms_pack_capacity_coulombs", "capacity_ah", "The capacity that it can use.",
           SECONDS_PER_HOUR),
    Family("bms_pack_balancing_gain_coulombs", "balancing_gain_ah",
           "The capacity that balancing would win back.", SECONDS_PER_HOUR),
)
# fmt: on

_PROCESS = ProcessCollector(registry=None)


def render(pipeline: Pipeline, status: ServiceStatus | None = None) -> Iterator[bytes]:
    """The whole exposition, in pieces that each take a few milliseconds at most.

    The pipeline is read before the first piece, so it may go on between pieces.
    """
    packs = pipeline.batteries.names()
    estimates, summaries = pipeline.estimates(), pipeline.packs(packs)
    members = _bank_members(pipeline)
    yield generate_latest(_Service(pipeline, status))
    yield from _cell_families(estimates, pipeline.roster)
    yield from _pack_families(summaries, packs, pipeline)
    yield members


class _Service(NamedTuple):
    """Collects the service's own metrics. With no status, only the pipeline's counts."""

    pipeline: Pipeline
    status: ServiceStatus | None

    def collect(self) -> Iterable[Metric]:
        yield from _PROCESS.collect()
        yield CounterMetricFamily("bms_samples", "Samples accepted.", self.pipeline.accepted_total)
        rejected = CounterMetricFamily(
            "bms_samples_rejected", "Samples and messages turned away.", labels=["reason"]
        )
        for reason, count in self.pipeline.rejections.counts.items():
            rejected.add_metric([reason], count)
        yield rejected
        if (status := self.status) is None:
            return
        yield GaugeMetricFamily("bms_mqtt_connected", "1 while connected.", status.connected)
        yield GaugeMetricFamily(
            "bms_lag_seconds", "From a batch's arrival until it was processed.", status.lag_s
        )
        yield GaugeMetricFamily(
            "bms_storage_ok", "0 while state cannot be stored.", not status.storage_alarm
        )
        yield CounterMetricFamily(
            "bms_samples_unjournalled", "Samples that missed the journal.", status.unjournalled
        )
        if status.checkpoint_time_s is not None:
            yield GaugeMetricFamily(
                "bms_checkpoint_timestamp_seconds",
                "Unix time of the last checkpoint.",
                status.checkpoint_time_s,
            )
        if status.state_lost_time_s is not None:
            yield GaugeMetricFamily(
                "bms_state_lost_timestamp_seconds",
                "Unix time at which the stored state was found lost.",
                status.state_lost_time_s,
            )


def _cell_families(estimates: Estimates, roster: Roster) -> Iterator[bytes]:
    labels = [_cell_labels(roster, cell) for cell in estimates["cell"].tolist()]
    fresh = estimates["status"] != STALE
    yield _family("bms_cell_up", "1 while samples arrive, and 0 once stale.", labels, fresh * 1.0)
    yield from _gauges(CELL_GAUGES, estimates, labels)
    active = [
        f'{labels[row]},alarm="{name}",severity="{BY_NAME[name].severity}"'
        for row, mask in enumerate(estimates["alarms"].tolist())
        for name in alarm_names(mask)
    ]
    yield _family("bms_cell_alarm", "1 for each active alarm.", active, np.ones(len(active)))


def _pack_families(summaries: Summaries, packs: list[str], pipeline: Pipeline) -> Iterator[bytes]:
    labels = [f'pack="{_escape(pack)}"' for pack in packs]
    yield from _gauges(PACK_GAUGES, summaries, labels)
    live = summaries["status"] != STALE
    for role, meaning, cells in (
        ("limiting_cell", "that empties first", np.where(live, summaries["limiting_cell"], -1)),
        ("weakest_cell", "of least capacity", summaries["weakest_cell"]),
    ):
        named = [
            f'{label},cell="{_escape(cell_name(pipeline, pack, cell))}"'
            for pack, label, cell in zip(packs, labels, cells.tolist(), strict=True)
            if cell >= 0
        ]
        yield _family(
            f"bms_pack_{role}_info", f"Names the cell {meaning}.", named, np.ones(len(named))
        )


def _bank_members(pipeline: Pipeline) -> bytes:
    counted = {
        f'bank="{_escape(bank)}",pack="{_escape(pack)}"': counts
        for bank in pipeline.batteries.banks
        for pack, counts in pipeline.batteries.counted_packs(bank).items()
    }
    meaning = "1 while the pack counts in its bank, and 0 once it has dropped out."
    return _family("bms_bank_pack_up", meaning, list(counted), np.array([*counted.values()], float))


def _gauges(gauges: Iterable[Family], rows: NDArray[np.void], labels: list[str]) -> Iterator[bytes]:
    stale = rows["status"] == STALE
    for gauge in gauges:
        values = rows[gauge.field] * gauge.scale
        if not gauge.lasting:
            values[stale] = np.nan
        yield _family(gauge.name, gauge.help, labels, values, gauge.kind)


def _family(
    name: str, help: str, labels: list[str], values: NDArray[Any], kind: str = "gauge"
) -> bytes:
    """One metric with all its series. An unknown value has no series."""
    if not np.isfinite(values).any():
        return b""
    texts = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode().split(",")
    lines = [
        f"{name}{{{label}}} {text}\n"
        for label, text in zip(labels, texts, strict=True)
        if text != "null"
    ]
    return f"# HELP {name} {help}\n# TYPE {name} {kind}\n{''.join(lines)}".encode()


def _cell_labels(roster: Roster, number: int) -> str:
    pack, cell = roster.names[number]
    return f'pack="{_escape(pack)}",cell="{_escape(cell)}"'


def _escape(name: str) -> str:
    """The format's third escape is the newline, which no name can hold."""
    return name.replace("\\", r"\\").replace('"', r"\"")

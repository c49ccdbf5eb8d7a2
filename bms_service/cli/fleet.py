"""`bms fleet`."""

import importlib.util
import warnings
from typing import Annotated

import typer

from bms_service.cli import options as shared
from bms_service.cli.record import until_signalled
from bms_service.errors import UserError

command = typer.Typer(help="The same pipeline on Kafka, for many sites.", no_args_is_help=True)

KafkaOption = Annotated[
    str | None, typer.Option("--kafka", metavar="HOST:PORT", help="Kafka's bootstrap servers.")
]


@command.command()
def bridge(
    config: shared.ConfigOption = None,
    broker: shared.BrokerOption = None,
    kafka: KafkaOption = None,
    http: shared.HttpOption = None,
) -> None:
    """Carry telemetry from MQTT to Kafka, and estimates back."""
    _require_extra()
    import uvloop

    from bms_service.runtime.config import load_config
    from bms_service.runtime.fleet.bridge import run_bridge
    from bms_service.runtime.fleet.kafka import ensure_topics

    settings = load_config(config, broker=broker, kafka=kafka, http=http)
    if not settings.mqtt.broker:
        raise UserError("say where MQTT is: give --broker URL, or set broker in [mqtt]")
    settings.mqtt.credentials()
    settings.mqtt.tls_context()
    ensure_topics(settings.fleet)
    uvloop.run(until_signalled(lambda stop: run_bridge(settings, stop)))


@command.command()
def worker(
    config: shared.ConfigOption = None,
    kafka: KafkaOption = None,
    http: shared.HttpOption = None,
    state_dir: shared.StateDirOption = None,
    profile: shared.ProfileOption = None,
    capacity_ah: shared.CapacityOption = None,
    empty_v: shared.EmptyOption = None,
    full_v: shared.FullOption = None,
    cells_in_series: shared.SeriesOption = None,
    estimator: shared.EstimatorOption = None,
    initial_soc: shared.InitialSocOption = None,
) -> None:
    """Estimate a share of the packs. Start as many as the load needs."""
    _require_extra()
    from bms_service.runtime.config import load_config

    with warnings.catch_warnings(record=True):  # Quix's dependencies warn of one another.
        from bms_service.runtime.fleet.worker import run_worker

    cell = shared.cell_flags(
        profile=profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
        estimator=estimator,
        initial_soc=initial_soc,
    )
    run_worker(load_config(config, kafka=kafka, http=http, state_dir=state_dir, **cell))


def _require_extra() -> None:
    if importlib.util.find_spec("quixstreams") is None:
        raise UserError(
            "the fleet needs Kafka's libraries. Install the extra `fleet`: "
            "in the checkout, pip install '.[fleet]'"
        )

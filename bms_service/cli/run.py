"""`bms run`."""

from bms_service.cli import options


def command(
    config: options.ConfigOption = None,
    broker: options.BrokerOption = None,
    http: options.HttpOption = None,
    state_dir: options.StateDirOption = None,
    profile: options.ProfileOption = None,
    capacity_ah: options.CapacityOption = None,
    empty_v: options.EmptyOption = None,
    full_v: options.FullOption = None,
    cells_in_series: options.SeriesOption = None,
    estimator: options.EstimatorOption = None,
    initial_soc: options.InitialSocOption = None,
) -> None:
    """Run the service. With no broker configured, it starts its own on 127.0.0.1:1883."""
    from bms_service.runtime.config import load_config

    cell = options.cell_flags(
        profile=profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
        estimator=estimator,
        initial_soc=initial_soc,
    )
    settings = load_config(config, broker=broker, http=http, state_dir=state_dir, **cell)

    from bms_service.runtime.daemon.service import run

    run(settings)

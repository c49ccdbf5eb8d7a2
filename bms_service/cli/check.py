"""`bms check`."""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tomli_w
import typer

from bms_service.cli import file_options as files
from bms_service.cli import options
from bms_service.cli.terminal import say
from bms_service.errors import UserError

if TYPE_CHECKING:
    from bms_service.runtime.config import Config
    from bms_service.runtime.setup.check_report import Review
    from bms_service.runtime.setup.survey import Survey

_NOT_SENT = "not sent. Check its host and token; `apprise -vv -b test URL` gives the cause."


def command(
    file: Annotated[
        list[Path] | None,
        typer.Argument(help="Tables, recordings or a folder. Without any, live traffic."),
    ] = None,
    config: options.ConfigOption = None,
    broker: options.BrokerOption = None,
    duration: Annotated[
        float, typer.Option(metavar="S", help="How long to listen; 0 checks the configuration.")
    ] = 20.0,
    topic: options.TopicOption = None,
    notify: Annotated[
        bool, typer.Option("--notify", help="Only send a test message to each URL for alarms.")
    ] = False,
    profile: options.ProfileOption = None,
    capacity_ah: options.CapacityOption = None,
    empty_v: options.EmptyOption = None,
    full_v: options.FullOption = None,
    cells_in_series: options.SeriesOption = None,
    column: files.ColumnOption = None,
    invert_current: files.InvertOption = False,
    period_s: files.PeriodOption = None,
    time_format: files.TimeFormatOption = None,
) -> None:
    """Check the configuration and a file or live traffic. Exits with 1 if it finds a problem.

    Current must come out positive on discharge. Switch a load on and off
    while this listens: that proves the sign.

    \b
        bms check --config bms.toml
        bms check log.csv --profile lfp --capacity-ah 100
    """
    from bms_service.runtime.config import load_config
    from bms_service.runtime.notify.endpoints import send_test
    from bms_service.runtime.setup.check_report import review
    from bms_service.runtime.setup.survey import survey_files

    if file and broker:
        raise UserError("give a FILE or --broker, not both")
    for path in (path for path in file or () if path.suffix.lower() == ".toml"):
        raise UserError(f"{path} is no log. To check a configuration: bms check --config {path}")
    if not 0 <= duration <= 86400:
        raise UserError(f"--duration {duration:g}: give 0 to 86400 seconds")
    cell = options.cell_flags(
        profile=profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
    )
    settings = load_config(config, broker=broker, **cell)
    table = files.table_options(column, invert_current, period_s, time_format)
    if notify:
        taken = send_test(settings.notify)
        say(f"{name}: {'sent' if sent else _NOT_SENT}" for name, sent in taken.items())
        raise typer.Exit(int(not all(taken.values())))
    _check_files(settings, with_login=not file)
    if config or not file:
        print("The configuration is valid.", flush=True)

    survey: Survey | None = None
    if file:
        with files.progress_bar(*file) as progress:
            survey = survey_files(file, settings, table, progress)
    elif duration:
        survey = _listen(settings, duration, options.topic_filters(topic))
    if survey:
        result = review(survey)
        _print(survey, result)
        raise typer.Exit(int(result.has_problem))


def _check_files(config: "Config", with_login: bool) -> None:
    """Open what the configuration points to, as the service would."""
    from bms_service.pipeline.setups import Setups
    from bms_service.runtime.notify.endpoints import endpoints

    for cell in config.every_setting():
        Setups().acquire(cell)
    if with_login:
        config.mqtt.credentials()
        config.mqtt.tls_context()
        endpoints(config.notify)


def _listen(config: "Config", duration_s: float, topics: list[str]) -> "Survey | None":
    from bms_service.runtime.mqtt.connection import BrokerError
    from bms_service.runtime.setup.listen import Listening, listen
    from bms_service.runtime.setup.survey import survey_heard

    print(f"Listening to {config.mqtt.address} for {duration_s:g} s...", file=sys.stderr)
    try:
        return survey_heard(config, asyncio.run(listen(config, Listening(duration_s, topics))))
    except BrokerError as error:
        if config.mqtt.broker or error.refused:
            raise
    print(
        "No traffic was checked, as the embedded broker is off. Start `bms run`, or give --broker."
    )
    return None


def _print(survey: "Survey", result: "Review") -> None:
    from bms_service.runtime.setup.describe import MOST_SHOWN, pack_line
    from bms_service.runtime.setup.findings import counted, lines

    say(survey.account.lines())
    judged = f", judged by the first {len(survey.samples):,}"
    print(
        f"{counted(survey.total, 'sample')} of {counted(len(survey.roster), 'cell')}"
        f"{judged if len(survey.samples) < survey.total else ''}."
    )
    shown = list(result.packs.items())[:MOST_SHOWN]
    say(f"  {pack}: {pack_line(groups)}" for pack, groups in shown)
    if len(result.packs) > MOST_SHOWN:
        print(f"  and {len(result.packs) - MOST_SHOWN} more packs")

    say(["", *lines(result.findings)])
    if not result.has_problem:
        print("No problem found.")
    if result.sources:
        print("\n# For the configuration, in place of any entry for the same source or pack:")
        for entry in result.sources:
            print(f"\n[[sources]]\n{tomli_w.dumps(entry)}", end="")
        for pack, keys in result.settings.items():
            table = survey.config.packs.get(pack)
            kept = table.model_dump(exclude_unset=True) if table else {}
            print(f"\n{tomli_w.dumps({'packs': {pack: kept | keys}})}" if keys else "", end="")

"""`bms check`."""

import asyncio
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tomli_w
import typer

from bms_service.cli import file_options as files
from bms_service.cli import options
from bms_service.errors import UserError

if TYPE_CHECKING:
    from bms_service.runtime.config import Config
    from bms_service.runtime.setup.check_report import Review
    from bms_service.runtime.setup.plausibility import Cell
    from bms_service.runtime.setup.survey import Survey

_MOST_PACKS = 20
_MOST_NAMES = 4


def command(
    file: Annotated[
        Path | None, typer.Argument(help="A table or a recording. Without it, live traffic.")
    ] = None,
    config: options.ConfigOption = None,
    broker: options.BrokerOption = None,
    duration: Annotated[
        float, typer.Option(metavar="S", help="How long to listen; 0 checks the configuration.")
    ] = 20.0,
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
    """Check the configuration and a file or live traffic. Exits with 1 if it finds a problem."""
    from bms_service.runtime.config import load_config
    from bms_service.runtime.setup.check_report import review
    from bms_service.runtime.setup.survey import survey_file

    if file and broker:
        raise UserError("give a FILE or --broker, not both")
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
    _check_files(settings, with_login=file is None)
    if config or not file:
        print("The configuration is valid.", flush=True)

    survey: Survey | None = None
    if file:
        with files.progress_bar(file) as progress:
            survey = survey_file(file, settings, table, progress)
    elif duration:
        survey = _listen(settings, duration)
    if survey:
        result = review(survey)
        _print(survey, result)
        raise typer.Exit(int(any(finding.problem for finding in result.findings)))


def _check_files(config: "Config", with_login: bool) -> None:
    """Open what the configuration points to, as the service would."""
    from bms_service.pipeline.setups import Setups

    for cell in config.every_setting():
        Setups().acquire(cell)
    if with_login:
        config.mqtt.credentials()
        config.mqtt.tls_context()


def _listen(config: "Config", duration_s: float) -> "Survey | None":
    from bms_service.runtime.mqtt.connection import BrokerError
    from bms_service.runtime.setup.survey import survey_broker

    print(f"Listening to {config.mqtt.address} for {duration_s:g} s...", file=sys.stderr)
    try:
        return asyncio.run(survey_broker(config, duration_s))
    except BrokerError as error:
        if config.mqtt.broker or error.refused:
            raise
    print(
        "No traffic was checked, as the embedded broker is off. Start `bms run`, or give --broker."
    )
    return None


def _print(survey: "Survey", result: "Review") -> None:
    judged = f", judged by the first {len(survey.samples):,}"
    print(
        f"{_count(survey.total, 'sample')} of {_count(len(survey.roster), 'cell')}"
        f"{judged if len(survey.samples) < survey.total else ''}."
    )
    for pack, cells in list(result.packs.items())[:_MOST_PACKS]:
        print(f"  {pack}: {_describe(cells)}")
    if len(result.packs) > _MOST_PACKS:
        print(f"  and {len(result.packs) - _MOST_PACKS} more packs")

    print()
    for finding, names in sorted(result.findings.items(), key=lambda item: not item[0].problem):
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        about = f" ({', '.join(names[:_MOST_NAMES])}{more})" if any(names) else ""
        print(f"{'Problem' if finding.problem else 'Note'}{about}: {finding.what}.")
        if finding.fix:
            print(f"  Fix: {finding.fix}.")
    if not any(finding.problem for finding in result.findings):
        print("No problem found.")

    if result.sources:
        print("\n# For the configuration, in place of any entry for the same source:")
        for entry in result.sources:
            print(f"\n[[sources]]\n{tomli_w.dumps(entry)}", end="")
        for pack in sorted(set(result.separate) - survey.config.packs.keys()):
            if len(result.packs.get(pack, ())) > 1:
                print(f"\n{tomli_w.dumps({'packs': {pack: {'in_string': False}}})}", end="")


def _describe(cells: "list[Cell]") -> str:
    def span(name: str) -> str:
        low = min(cell.samples[name].min() for cell in cells)
        return f"{low:.4g} to {max(cell.samples[name].max() for cell in cells):.4g}"

    period_s = max(cell.diagnosis.period_s or 0 for cell in cells)
    pace = f", every {period_s:.3g} s" if period_s else ""
    return f"{_count(len(cells), 'cell')}, {span('voltage_v')} V, {span('current_a')} A{pace}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

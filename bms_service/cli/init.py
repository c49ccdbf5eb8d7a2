"""`bms init`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_service.cli import file_options as files
from bms_service.cli import options
from bms_service.cli.terminal import Terminal, say
from bms_service.errors import UserError

if TYPE_CHECKING:
    from bms_service.runtime.setup.plan import Plan
    from bms_service.runtime.setup.survey import Survey


def command(
    file: Annotated[
        Path | None, typer.Argument(help="A recording or a table. Without it, live traffic.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The configuration to write.")] = Path(
        "bms.toml"
    ),
    broker: options.BrokerOption = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to listen: 20 s, or up to 70 to prove a sign."),
    ] = None,
    topic: options.TopicOption = None,
    profile: options.ProfileOption = None,
    capacity_ah: options.CapacityOption = None,
    empty_v: options.EmptyOption = None,
    full_v: options.FullOption = None,
    cells_in_series: options.SeriesOption = None,
    estimator: options.EstimatorOption = None,
    initial_soc: options.InitialSocOption = None,
    column: files.ColumnOption = None,
    invert_current: Annotated[
        bool,
        typer.Option(
            "--invert-current",
            help="Reverse a sign that the readings do not prove.",
            rich_help_panel="File options",
        ),
    ] = False,
    period_s: files.PeriodOption = None,
    time_format: files.TimeFormatOption = None,
) -> None:
    """Find the batteries on a broker or in a recording, and write a whole configuration.

    It asks for what it cannot see, or without a terminal names the flag.
    The service counts current as positive on discharge. Switch a load on
    and off while this listens: that proves the bridge's own sign.

    \b
        bms init --broker mqtt://localhost --capacity-ah 280 --out bms.toml
        bms run --config bms.toml
    """
    from bms_service.cli.init_broker import Connection
    from bms_service.runtime.config import load_config
    from bms_service.runtime.setup.config_text import config_text
    from bms_service.runtime.setup.plan import ask_for_wiring, make_plan, packs_in
    from bms_service.runtime.setup.survey import survey_files

    terminal = Terminal.attached()
    if duration is not None and not 0 < duration <= 86400:
        raise UserError(f"--duration {duration:g}: give up to 86400 seconds")
    cell = options.cell_flags(
        profile=str(Path(profile).resolve()) if profile and Path(profile).is_file() else profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
        estimator=estimator,
        initial_soc=initial_soc,
    )
    table = files.table_options(column, invert_current, period_s, time_format)
    replace = _may_replace(out, file, terminal)
    connection = Connection(load_config(broker=broker, **cell), out, terminal)
    if file:
        with files.progress_bar(file) as progress:
            survey = survey_files([file], connection.config, table, progress)
        say(survey.account.lines())
        if survey.traffic.messages:
            survey = survey.under(survey.config)
            connection.ask_for_broker(needed=False)
    else:
        survey = connection.survey(duration, options.topic_filters(topic))

    if terminal and survey.found:
        survey = ask_for_wiring(survey, terminal.after(_seen(survey)))
    if not (packs := packs_in(survey)):
        raise _nothing_found(survey)
    try:
        plan = make_plan(survey, packs, terminal and terminal.after(_seen(survey)), invert_current)
    except UserError:
        say([] if terminal else _seen(survey))
        raise
    _check_settings(plan)
    connection.write(config_text(plan, connection.keys()), replace)
    _report(plan, out, has_broker=bool(connection.config.mqtt.broker))


def _may_replace(out: Path, file: Path | None, terminal: Terminal | None) -> bool:
    if out.is_dir() or not out.parent.is_dir():
        raise UserError(f"cannot write {out}. Give --out a file in a folder that exists")
    if not (out.exists() or out.is_symlink()):
        return False
    is_input = file and file.resolve() == out.resolve()
    if is_input or not (terminal and terminal.confirm(f"{out} exists. Replace it?", False)):
        raise UserError(f"{out} exists, and is left as it is. Give another --out, or remove it")
    return True


def _seen(survey: "Survey") -> list[str]:
    from bms_service.runtime.setup.check_report import review
    from bms_service.runtime.setup.describe import found_lines
    from bms_service.runtime.setup.plan import packs_in

    return ["", *found_lines(survey, packs_in(survey), review(survey).packs), ""]


def _nothing_found(survey: "Survey") -> UserError:
    from bms_service.runtime.setup.check_report import review
    from bms_service.runtime.setup.describe import passed_over_lines

    say(passed_over_lines(survey))
    problems = [
        f"{f'{names[0]}: ' * bool(names[0])}{finding.what}{f': {finding.fix}' * bool(finding.fix)}"
        for finding, names in review(survey.under(survey.config)).findings.items()
        if finding.problem
    ]
    return UserError(f"nothing was written. {'. '.join(problems[:3]) or 'No sample is usable'}")


def _check_settings(plan: "Plan") -> None:
    """Refuse now what the service would refuse."""
    from bms_service.pipeline.setups import Setups

    for pack in plan.packs:
        Setups().acquire(plan.config.settings_for(pack.name, ""))


def _report(plan: "Plan", out: Path, has_broker: bool) -> None:
    import shlex

    from bms_service.runtime.setup.check_report import UNKNOWN_SIGN
    from bms_service.runtime.setup.describe import found_lines, passed_over_lines
    from bms_service.runtime.setup.findings import lines

    say(["", *found_lines(plan.survey, plan.packs, plan.review.packs)])
    for bank in plan.banks:
        packs = ", ".join(bank.packs)
        if bank.proven:
            say([f"{bank.name}, a bank of {packs} in parallel: {bank.reason}"])
        else:
            say([f"{packs} may be in parallel: {bank.reason}. If so, see [banks] in {out}."])
    say(passed_over_lines(plan.survey))
    findings = {f: n for f, n in plan.review.findings.items() if "as retained" not in f.what}
    if all(pack.battery and pack.battery.sign_proven for pack in plan.packs):
        findings.pop(UNKNOWN_SIGN, None)
    say(["", *lines(findings)] if findings else [])
    caveat = ", but mend the problems above before you trust it" * plan.review.has_problem
    say(["", f"Wrote {out}{caveat}."])
    if plan.survey.traffic.messages and not has_broker:
        say(["It names no broker, so the service will start its own. For yours, see [mqtt] in it."])
    say([f"Start the service with: bms run --config {shlex.quote(str(out))}"])

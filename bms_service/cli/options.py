"""Options that several commands share. Each defaults to None: not given."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from bms_service.errors import UserError
from bms_service.pipeline.settings import CellSettings, EstimatorName

_FILTER = re.compile(r"((\+|[^+#/]*)/)*(\+|#|[^+#/]*)")


def _cell(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Cell options")


ProfileOption = Annotated[
    str | None,
    _cell(
        "--profile",
        "NAME|FILE",
        "li-ion (the default), lfp, lead-acid, lto, sodium-ion, or a fitted profile.",
    ),
]
CapacityOption = Annotated[
    float | None, _cell("--capacity-ah", "X", "Rated capacity: the 100 % of SoH.")
]
EmptyOption = Annotated[
    float | None, _cell("--empty-v", "X", "The cut-off, if it differs from the profile's.")
]
FullOption = Annotated[
    float | None, _cell("--full-v", "X", "The charge voltage, if it differs from the profile's.")
]
SeriesOption = Annotated[
    int | None, _cell("--cells-in-series", "N", "One sensor spans this many cells.")
]
EstimatorOption = Annotated[
    EstimatorName | None, _cell("--estimator", None, "The SoC estimator; joint-ekf by default.")
]
InitialSocOption = Annotated[
    float | None, _cell("--initial-soc", "X", "A starting guess, 0 to 1. Inferred without it.")
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The TOML configuration.")
]
BrokerOption = Annotated[
    str | None, typer.Option("--broker", metavar="URL", help="Such as mqtt://localhost:1883.")
]
TopicOption = Annotated[
    list[str] | None,
    typer.Option("--topic", metavar="FILTER", help="Only these topics. Repeat it."),
]
HttpOption = Annotated[
    str | None,
    typer.Option("--http", metavar="HOST:PORT", help="For the page and metrics: 127.0.0.1:9780."),
]
StateDirOption = Annotated[
    Path | None, typer.Option("--state-dir", metavar="DIR", help="Where learned state is kept.")
]


def topic_filters(topics: list[str] | None) -> list[str]:
    for wanted in topics or ():
        if not (wanted and wanted.isprintable() and _FILTER.fullmatch(wanted)):
            raise UserError(
                f"--topic {wanted!r} is no MQTT filter. Write it as tele/+/SENSOR or bms/#."
            )
    return topics or []


def check_profile_out(out: Path) -> None:
    """Refuse to replace what is no profile, as when the shell puts a log after `--out`."""
    if out.is_dir() or not out.parent.is_dir():
        raise UserError(f"cannot write {out}. Give --out a file in a folder that exists")
    if out.suffix.lower() != ".toml" and out.exists():
        raise UserError(f"--out {out} exists and is no profile. Give a name that ends in .toml")


def cell_flags(**flags: Any) -> dict[str, Any]:
    """The cell options that were given, checked, under their `CellSettings` names."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        CellSettings(**given)
    except ValidationError as error:
        first = error.errors()[0]
        flag = "--" + str(first["loc"][0]).replace("_", "-")
        raise UserError(f"{flag} {first['input']}: {first['msg'].lower()}") from None
    return given

"""The `bms` command."""

import importlib
import logging
import sys

import typer

from bms_service.errors import UserError

# Each is a module of this package with a `command`: a function, or a Typer of subcommands.
COMMANDS = (
    "demo", "run", "replay", "record", "check", "fit", "fit-ageing", "gains", "export-profile",
    "bridge", "fleet",
)  # fmt: skip


def _build(names: tuple[str, ...]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def about() -> None:
        """State of charge, capacity and health for each cell, from its telemetry."""

    for name in names:
        command = importlib.import_module(f"bms_service.cli.{name.replace('-', '_')}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    logging.basicConfig(format="%(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("bms_service").setLevel(logging.INFO)
    # Importing only the command that was asked for keeps the start quick.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        _build(asked or COMMANDS)(prog_name="bms")
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:  # Such as a folder that this user may not enter.
        if error.filename is None:
            raise
        cause = f"cannot use {error.filename}: {error.strerror}"
        print(f"error: {cause}. Check the path, and this user's rights to it", file=sys.stderr)
        sys.exit(2)

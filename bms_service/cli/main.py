"""The `bms` command."""

import importlib
import io
import logging
import sys
from typing import Annotated

import typer

from bms_service.errors import UserError
from bms_service.runtime.daemon.systemd import adopt_unit_environment

# Each is a module of this package with a `command`: a function, or a Typer of subcommands.
COMMANDS = (
    "demo", "init", "run", "replay", "record", "check", "fit", "fit-ageing", "gains",
    "export-profile", "report", "wait", "bridge", "fleet",
)  # fmt: skip


def _version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"bms {metadata.version('bms-service')}")
        raise typer.Exit


def _build(names: tuple[str, ...]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def about(
        version: Annotated[
            bool, typer.Option("--version", callback=_version, help="Print the version.")
        ] = False,
    ) -> None:
        """State of charge, capacity and health for each cell, from its telemetry.

        Current is positive on discharge. `bms init` works out a bridge's own sign. To start:

        \b
            bms init --broker mqtt://localhost --out bms.toml
            bms run --config bms.toml
        """

    for name in names:
        command = importlib.import_module(f"bms_service.cli.{name.replace('-', '_')}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    adopt_unit_environment(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may be past the output's encoding.
            stream.reconfigure(errors="backslashreplace")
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

"""`bms demo`: the service on a simulated pack."""

import math
import sys
from typing import Annotated

import typer

from bms_service.cli.options import HttpOption
from bms_service.errors import UserError

UNATTENDED_S = 120.0


def command(
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="Stop after this many seconds. "
            f"By default it runs until Ctrl-C, or for {UNATTENDED_S:g} s with no terminal.",
        ),
    ] = None,
    http: HttpOption = None,
) -> None:
    """Run the service on a simulated pack, and show its estimates beside the truth."""
    if duration is None:
        duration = math.inf if sys.stdout.isatty() else UNATTENDED_S
    if not duration > 0:
        raise UserError(f"--duration {duration:g}: give a number of seconds above 0")

    from bms_service.cli.demo_view import DemoView
    from bms_service.runtime.daemon.demo import run_demo

    view = DemoView(duration)
    try:
        run_demo(http, duration, view.show)
    finally:
        view.close()

"""`bms init` and `bms check` in this process, on recordings that a test writes."""

from unittest.mock import patch

from typer import Typer
from typer.testing import CliRunner

from bms_service.cli import check as check_command
from bms_service.cli import init as init_command
from bms_service.cli.terminal import Terminal


def _invoke(command, arguments, **options):
    app = Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)


def check(*arguments):
    done = _invoke(check_command.command, arguments)
    assert done.exit_code == ("Problem" in done.stdout), done.output
    return done.stdout


def init(*arguments, answers=None):
    """With answers, as on a terminal. After them, Enter is pressed for each pack's reserve."""
    with patch.object(Terminal, "attached", lambda: None if answers is None else Terminal()):
        typed = "".join(f"{answer}\n" for answer in answers or ())
        done = _invoke(init_command.command, arguments, input=typed + "\n" * 4)
    assert done.exit_code == 0, done.output
    return done.stdout


def save(path, messages):
    """As `mosquitto_sub -F '%U %t %p'` would."""
    path.write_text(
        "".join(f"{m.arrival_s:.3f} {m.topic} {m.payload.decode()}\n" for m in messages)
    )
    return path

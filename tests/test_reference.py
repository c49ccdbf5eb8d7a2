"""Holds the reference page, and the links between pages, to the code."""

import json
import re
from pathlib import Path

import pytest
import typer

from bms_service.cli.main import COMMANDS, _build
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.outputs.payloads import cell_states, pack_states
from bms_service.pipeline.alarms.table import ALARMS
from bms_service.pipeline.results import CHOICES, EVENTS
from bms_service.telemetry.rejections import REASONS
from tests.pipeline.rig import final, steady

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/reference.md").read_text()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def section(title):
    return PAGE.split(f"\n## {title}\n")[1].split("\n## ")[0]


def names(title):
    """All that is named in the first column of the section's tables."""
    column = re.findall(r"^\| (`[^|]+) \|", section(title), re.MULTILINE)
    return {name for cell in column for name in re.findall(r"\w+", cell)}


def commands(group, name="bms"):
    for word, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} {word}")
        else:
            yield f"{name} {word}", command


def test_every_command_and_flag():
    table, shared = section("Commands").split("\nCommands that")
    for name, command in commands(typer.main.get_command(_build(COMMANDS))):
        (row,) = re.findall(rf"^\| `{name}[ `].*", table, re.MULTILINE)
        flags = {flag for option in command.params for flag in option.opts if flag[0] == "-"}
        own = set(re.findall(r"--[\w-]+", row))
        assert own <= flags <= own | set(re.findall(r"--[\w-]+", shared)), name


def test_every_field():
    made, _ = final(steady(2))
    ((_, cell),) = cell_states(made.estimates(), made.roster, "bms")
    ((_, pack),) = pack_states(made, ["pack"], "bms")
    assert names("The estimate") == set(json.loads(cell))
    assert names("The pack's summary") == set(json.loads(pack))
    for choices in CHOICES.values():
        assert all(f"`{choice}`" in section("The estimate") for choice in choices)


def test_every_event_alarm_and_reason():
    assert names("Events") == set(EVENTS)
    assert names("Rejections") == set(REASONS)
    assert names("Alarms") == {alarm.name for alarm in ALARMS}
    for name, severity, raise_s, clear_s, hysteresis, *_ in ALARMS:
        row = f"| `{name}` | {severity} | {raise_s} | {clear_s} | {hysteresis or ''}"
        assert row in section("Alarms")


def test_every_stored_field():
    table = (ROOT / "docs/durability.md").read_text().split("### A pack's state")[1]
    column = " ".join(re.findall(r"^\| (`[^|]+) \|", table, re.MULTILINE))
    assert set(re.findall(r"\w+", column)) == set(Learned.dtype.names)


def test_the_python_example_runs(capsys):
    exec(section("Python").split("```")[1].removeprefix("python"), {})
    soc, high, rejected = capsys.readouterr().out.split()
    assert 0.5 < float(soc) < float(high) <= 1
    assert rejected == "{}"


def test_the_architecture_names_real_files():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`([\w/]+(?:/|\.py|\.toml|\.js))`", text)
    assert len(paths) > 30
    for path in paths:
        assert (ROOT / path).exists() or any((ROOT / "bms_service").rglob(path.rstrip("/"))), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in slugs, f"{path}#{anchor}"

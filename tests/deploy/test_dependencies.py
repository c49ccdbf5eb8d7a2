import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
GROUPS = {"the service": PROJECT["dependencies"], **PROJECT["optional-dependencies"]}
LINES = (ROOT / "constraints.txt").read_text().splitlines()
PINS = dict(line.split("==") for line in LINES if not line.startswith("#"))


@pytest.mark.parametrize("group", GROUPS)
def test_every_dependency_has_bounds_and_a_tested_version_within_them(group):
    for needed in map(Requirement, GROUPS[group]):
        if needed.name != PROJECT["name"]:
            assert {bound.operator for bound in needed.specifier} in ({">=", "<"}, {"=="}), needed
            if group != "benchmark":
                assert PINS[needed.name] in needed.specifier, needed

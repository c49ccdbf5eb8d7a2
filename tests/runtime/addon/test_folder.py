"""What `make addon` writes, against the rules of the Supervisor's validate.py and options.py."""

import re
import subprocess
import tomllib

import pytest
import yaml

from bms_service.cell.profile import CHEMISTRIES
from bms_service.runtime.addon.configuration import ConfigurationFile, Written
from bms_service.runtime.addon.supervisor import Options, Supervisor

OPTION_TYPE = r"(bool|password|(int|float)\([\d.]*,[\d.]*\)|list\(.+\))\??"
RULES = {
    "name": lambda value: isinstance(value, str),
    "description": lambda value: isinstance(value, str),
    "version": lambda value: isinstance(value, str),
    "slug": re.compile(r"[-_.A-Za-z0-9]+").fullmatch,
    "arch": lambda value: set(value) == {"aarch64", "amd64"},
    "services": lambda value: all(re.fullmatch("mqtt:(want|need)", each) for each in value),
    "ingress": lambda value: value is True,
    "ingress_port": lambda value: value == Supervisor().ingress[1],
    "panel_icon": lambda value: value.startswith("mdi:"),
    "panel_title": lambda value: isinstance(value, str),
    "timeout": lambda value: 10 <= value <= 300,
    "map": lambda value: value == [{"type": "addon_config", "read_only": False}],
    "options": lambda value: isinstance(value, dict),
    "schema": lambda value: all(
        re.fullmatch(OPTION_TYPE, kind[0] if isinstance(kind, list) else kind)
        for kind in value.values()
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("addon")
    subprocess.run(
        ["make", "-s", "addon", f"ADDON={folder}"], cwd=pytestconfig.rootpath, check=True
    )
    return folder


def test_the_supervisor_would_take_its_configuration(folder):
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert config.keys() == RULES.keys()
    assert [key for key, value in config.items() if not RULES[key](value)] == []
    assert (
        config["version"]
        == tomllib.loads((folder / "pyproject.toml").read_text())["project"]["version"]
    )
    # The Supervisor takes any other file of that name for another add-on.
    assert [path.name for path in folder.rglob("config.[yj]*")] == ["config.yaml"]


def test_each_option_is_read_explained_and_optional_or_given(folder):
    config = yaml.safe_load((folder / "config.yaml").read_text())
    texts = yaml.safe_load((folder / "translations/en.yaml").read_text())["configuration"]
    assert config["schema"].keys() == texts.keys() == Options.model_fields.keys()
    required = {name for name, kind in config["schema"].items() if kind[-1] != "?"}
    assert required == config["options"].keys()
    assert set(config["schema"]["profile"][5:-1].split("|")) == {"auto", *CHEMISTRIES}


def test_its_image_is_built_from_the_folder_alone_with_the_kernels(folder):
    dockerfile = (folder / "Dockerfile").read_text()
    for sources in re.findall(r"^COPY (.*) \S+$", dockerfile, re.M):
        assert all((folder / name).exists() for name in sources.split())
    assert "bms_service.runtime.compiling" in dockerfile
    assert not re.search("^(USER|HEALTHCHECK|ENTRYPOINT)", dockerfile, re.M)


def test_a_changed_option_rewrites_only_a_file_that_is_not_edited(tmp_path):
    file = ConfigurationFile(Supervisor(data=tmp_path, config=tmp_path))
    written = Written(flags=["--capacity-ah=100.0"], text="[cell]\n", report="found")
    (tmp_path / "init.json").write_text(written.model_dump_json())
    file.path.write_text(written.text)
    assert file.report(Options(capacity_ah=100, victron=True)) == "found"
    assert file.report(Options(capacity_ah=280)) is None
    file.path.write_text("[cell]\n# Mine.\n")
    assert "edited" in file.report(Options(capacity_ah=280))

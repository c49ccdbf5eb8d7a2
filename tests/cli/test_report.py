import html
import re

import pytest

from bms_service.cli import report
from bms_service.errors import UserError
from bms_service.runtime.config import load_config
from bms_service.runtime.pipelines import new_pipeline, recipe_of
from bms_service.storage.store import Store
from testbed.support import DATA, bms, needs_data
from tests.outputs.site import MARKUP
from tests.pipeline.ledger import test_ledger as ledger
from tests.storage.test_store import feed


def words(path):
    text = re.sub(r"<style>.*</style>|<[^>]*>", " ", path.read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(text).split())


@needs_data
def test_a_measured_test_gives_its_charge_and_names_the_cell(tmp_path):
    log, out = DATA / "field/overkill_4s/cycle.csv.gz", tmp_path / "report.html"
    bms("report", log, "--profile", "lfp", "--capacity-ah", 90, "--out", out)
    ((charge_ah, cell),) = re.findall(r"(\S+) Ah \S+ kWh \S+ A \S+ cell (\d) at", words(out))
    assert (float(charge_ah), cell) == (pytest.approx(82.7, rel=0.01), "4")
    assert not re.search(r"<script|src=|href=\"(?!data:)|url\(", out.read_text())


@pytest.fixture
def running(tmp_path):
    """The state of a service that has seen one capacity test, and has not stopped."""
    config = load_config(capacity_ah=ledger.RATED_AH, low_soc=0.2)
    cells, pipeline = ledger.string((1.0, 0.9), soc=0.8, dt_s=10.0), new_pipeline(config)
    for cell in ("1", MARKUP):
        pipeline.roster.enrol(MARKUP, cell)
    with Store(tmp_path / "state", pipeline, recipe=recipe_of(config)) as store:
        feed(store, ledger.samples_of(cells.charge(30.0)), ledger.samples_of(cells.rest(3600)))
        store.checkpoint()
        feed(store, ledger.samples_of(test := cells.discharge(20.0)))
        yield store.folder, 20 * len(test) / 360


def test_a_running_services_state_is_read_whole_and_left_alone(running, tmp_path):
    (folder, charge_ah), out = running, tmp_path / "report.html"
    before = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    report.command(out, state_dir=folder)
    (shown_ah,) = re.findall(r"Last capacity test (\S+) Ah", words(out))
    assert float(shown_ah) == pytest.approx(charge_ah, rel=0.005)
    assert f"cell {MARKUP} at" in words(out) and "<img" not in out.read_text()
    assert "Low charge" in words(out)
    with pytest.raises(UserError, match="other settings"):
        report.command(out, state_dir=folder, profile="lfp", capacity_ah=100)
    assert before == {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_unknown_health_comes_with_the_discharge_that_would_settle_it(tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "report.html"
    log.write_text("time_s,voltage_v,current_a\n" + "".join(f"{t},13.2,2\n" for t in range(99)))
    report.command(out, [log], profile="lfp", capacity_ah=100, cells_in_series=4)
    assert "Not known" in words(out) and "nan" not in words(out).split()
    assert "about 20 A with no charging until it reaches 10.00 V" in words(out)
    report.command(out, [log], profile="lfp", cells_in_series=4)
    assert "no rating set" in words(out)


def test_what_cannot_make_a_report_is_refused(tmp_path):
    (log := tmp_path / "log.csv").write_text("time_s,voltage_v,current_a\n0,3.7,0\n")
    for out, options, said in [
        (log, {"files": [log]}, "ends in .html"),
        (tmp_path / "r.html", {"files": [tmp_path / "absent.csv"]}, "no such file"),
        (tmp_path / "r.html", {"state_dir": tmp_path / "absent"}, "holds no battery"),
    ]:
        with pytest.raises(UserError, match=said):
            report.command(out, **options)
    assert list(tmp_path.iterdir()) == [log]

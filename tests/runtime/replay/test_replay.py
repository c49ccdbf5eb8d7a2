import csv
import gzip
import re

import numpy as np
import pytest

from bms_service.cli.replay import command as replay
from bms_service.errors import UserError
from bms_service.inspection.files.reader import read_logs
from bms_service.outputs.csv_estimates import text_field
from bms_service.runtime.config import load_config
from bms_service.runtime.replay.offline import open_pipeline, read_input, replay_log
from bms_service.storage.journal import Command
from bms_service.storage.recovery import obey
from bms_service.storage.store import Store
from testbed.support import DATA, bms, needs_data

HEADER = "time_s,voltage_v,current_a\n"


def discharge(start, stop):
    return "".join(f"{n * 10},{4.0 - n * 4e-4:.4f},0.5\n" for n in range(start, stop))


def rows_of(path):
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(HEADER + discharge(0, 200))
    return path


@needs_data
def test_the_command_writes_each_estimate_and_scores_them(tmp_path):
    path = DATA / "charge" / "panasonic_18650pf" / "us06_25c.csv"
    out, plot = tmp_path / "out.csv", tmp_path / "plot.png"
    said = bms("replay", path, "--capacity-ah", 2.997, "--out", out, "--plot", plot).stdout
    (log,) = read_logs(path)
    rows = rows_of(out)
    assert list(rows[0])[:3] == ["time_s", "pack", "cell"]
    assert (rows[0]["soh"], rows[0]["status"]) == ("", "ok")
    soc, low, high = (np.array([float(r[k]) for r in rows]) for k in ("soc", "soc_low", "soc_high"))
    unscored = replay_log(log._replace(soc_ref=None), capacity_ah=2.997)
    assert soc.tolist() == unscored.estimates["soc"].tolist()

    settled = log.time_s >= 600
    rmse = 100 * np.sqrt(np.mean((soc - log.soc_ref)[settled] ** 2))
    coverage = 100 * np.mean(((low <= log.soc_ref) & (log.soc_ref <= high))[settled])
    assert re.search(rf"RMSE {rmse:.2f} points.* {coverage:.1f} %", said)
    assert plot.read_bytes().startswith(b"\x89PNG")


@needs_data
def test_an_arbin_export_replays_with_no_flags_about_its_format(tmp_path):
    out = tmp_path / "out.csv.gz"
    replay(next((DATA / "raw").glob("*.csv")), profile="lfp", capacity_ah=2.06, out=out)
    rows = rows_of(out)
    assert float(rows[100]["soc"]) > 0.9
    assert float(rows[-1]["soc"]) < 0.05
    assert not any("current_sign" in row["alarms"] for row in rows)


def test_the_summary_shows_what_was_skipped(log, tmp_path, capsys):
    log.write_text(HEADER + discharge(0, 50) + "oops\n490,3.98,0.5\n" + discharge(50, 99))
    replay(log, capacity_ah=3, out=tmp_path / "out.csv")
    said = capsys.readouterr().out
    assert "99 samples accepted, 2 skipped" in said
    assert "line 52: oops" in said
    assert "1 as duplicate" in said
    assert len(rows_of(tmp_path / "out.csv")) == 99


def test_a_cell_that_falls_silent_ends_stale(log, capsys):
    both = "".join(f"{n * 10},{cell},3.9,0\n" for n in range(10) for cell in "ab")
    rest = "".join(f"{n * 10},a,3.9,0\n" for n in range(10, 60))
    log.write_text(f"time_s,cell,voltage_v,current_a\n{both}{rest}")
    replay(log, capacity_ah=3)
    assert re.findall(r"pack/(\w) .* generic +(\w+)", capsys.readouterr().out) == [
        ("a", "ok"),
        ("b", "stale"),
    ]


def test_a_state_directory_carries_one_file_into_the_next(log, tmp_path):
    whole, second, state = tmp_path / "whole.csv", tmp_path / "second.csv", tmp_path / "state"
    replay(log, capacity_ah=3, out=whole)
    for name, start in (("monday.csv", 0), ("tuesday.csv", 100)):
        (tmp_path / name).write_text(HEADER + discharge(start, start + 100))
        replay(tmp_path / name, capacity_ah=3, out=second, state_dir=state)
    assert rows_of(second) == rows_of(whole)[100:]


def test_a_file_that_the_state_already_holds_is_refused(log, tmp_path):
    replay(log, capacity_ah=3, state_dir=tmp_path / "state")
    stored = sorted((tmp_path / "state").glob("*.sqlite"))
    with pytest.raises(UserError, match="already holds"):
        replay(log, capacity_ah=3, state_dir=tmp_path / "state")
    assert sorted((tmp_path / "state").glob("*.sqlite")) == stored


def test_an_older_log_changes_nothing_and_an_overlap_counts_once(tmp_path):
    now, state, out = 1_770_000_000, tmp_path / "state", tmp_path / "out.csv"

    def import_log(first, last):
        rows = [f"{now + second},3.8,1.0\n" for second in range(first, last)]
        (tmp_path / "log.csv").write_text("time_s,voltage_v,current_a\n" + "".join(rows))
        replay(tmp_path / "log.csv", capacity_ah=3, state_dir=state, out=out)

    import_log(0, 5000)
    stored = sorted(state.glob("checkpoint*"))
    with pytest.raises(UserError, match="or a later log"):
        import_log(-30_000_000, -29_999_000)
    assert sorted(state.glob("checkpoint*")) == stored
    import_log(1000, 5100)
    assert [float(row["time_s"]) - now for row in rows_of(out)] == list(range(5000, 5100))


def test_nothing_is_stored_without_the_flag(log, tmp_path):
    config = tmp_path / "bms.toml"
    config.write_text('state_dir = "state"\n')
    replay(log, config=config, capacity_ah=3)
    assert not (tmp_path / "state").exists()


def test_the_journal_replays_with_its_commands(log, tmp_path):
    config, state = load_config(capacity_ah=3), tmp_path / "state"
    with open_pipeline(config) as pipeline, Store(state, pipeline) as store:
        ((samples, _),) = read_input(log, config, pipeline.roster, pipeline.rejections)
        for entry in (samples[:190], Command(0, 0.3), samples[190:]):
            store.record(entry)
            obey(pipeline, entry) if isinstance(entry, Command) else pipeline.step(entry)
    replay(state, capacity_ah=3, out=tmp_path / "out.csv")
    assert float(rows_of(tmp_path / "out.csv")[-1]["soc"]) == pipeline.estimates()["soc"][0]
    with pytest.raises(UserError, match="already holds this journal"):
        replay(state, state_dir=state)


def test_names_are_never_formulas(log, tmp_path):
    log.write_text('pack,cell,time_s,voltage_v,current_a\n"=SUM(1,2)","@a ""b""",0,3.7,0\n')
    replay(log, capacity_ah=3, out=tmp_path / "out.csv")
    (row,) = rows_of(tmp_path / "out.csv")
    assert (row["pack"], row["cell"]) == ("'=SUM(1,2)", '\'@a "b"')
    assert text_field(" -1") == "' -1"
    assert text_field("a;=1") == '"a;\'=1"'


def test_a_failed_run_keeps_the_input_and_the_old_output(log, tmp_path):
    before = log.read_text()
    (tmp_path / "link.csv").symlink_to(log)
    with pytest.raises(UserError, match="Choose another name"):
        replay(log, out=tmp_path / "link.csv")
    (tmp_path / "mv.csv").write_text(HEADER + "0,3700,1\n1,3700,1\n")
    with pytest.raises(UserError, match=r"no usable sample.*3700 V"):
        replay(tmp_path / "mv.csv", out=log)
    assert log.read_text() == before
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"speed": 2}, "Add --broker"),
        ({"column": ["volts"]}, "NAME=HEADER"),
        ({"column": ["energy=E"]}, "cannot set 'energy'"),
        ({"period_s": 0}, "above 0"),
    ],
)
def test_bad_flags_name_their_fix(log, flags, message):
    with pytest.raises(UserError, match=message):
        replay(log, **flags)


def test_a_folder_is_one_log_with_an_account_and_advice(log, tmp_path, capsys):
    (tmp_path / "days").mkdir()
    for day in (1, 0):
        (tmp_path / "days" / f"{day}.csv").write_text(
            HEADER + discharge(100 * day, 100 * day + 100)
        )
    replay([log], capacity_ah=3, out=tmp_path / "whole.csv")
    replay([tmp_path / "days"], capacity_ah=3, out=tmp_path / "joined.csv")
    assert rows_of(tmp_path / "joined.csv") == rows_of(tmp_path / "whole.csv")
    assert re.search(r"Read 2 files(.|\n)*0.000 Ah in, 0.276 Ah out", capsys.readouterr().out)
    with pytest.raises(UserError, match="Choose another name"):
        replay([tmp_path / "days"], out=tmp_path / "days" / "0.csv")
    replay([log], capacity_ah=3000)
    assert "looks like mAh" in capsys.readouterr().out

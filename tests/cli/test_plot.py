import numpy as np
import pytest

from bms_service.cli.plot import MAX_CELLS, ReplayPlot
from bms_service.cli.plot_trace import MAX_BUCKETS
from bms_service.errors import UserError
from bms_service.pipeline.results import ESTIMATE, NUMBERS
from bms_service.telemetry.roster import Roster
from tests.pipeline.ledger import test_ledger as ledger
from tests.pipeline.packs.site import START_S, frames, site


def estimates(count, cells=1):
    rows = np.zeros(count, ESTIMATE)
    for name in NUMBERS:
        rows[name] = np.nan
    rows["cell"] = np.arange(count) % cells
    rows["time_s"] = np.arange(count) // cells
    rows["soc"] = np.linspace(0.9, 0.1, count)
    rows["soc_low"], rows["soc_high"] = rows["soc"] - 0.02, rows["soc"] + 0.02
    rows["voltage_v"], rows["current_a"] = 3.7, 1.0
    return rows


def roster(*names):
    made = Roster()
    for name in names:
        made.enrol("_pack", name)
    return made


def test_a_long_log_takes_bounded_memory_and_keeps_its_spike():
    rows = estimates(100_000)
    rows["voltage_v"][77_777] = 4.4
    whole, batched = ReplayPlot(), ReplayPlot()
    whole.add(rows)
    for batch in np.array_split(rows, 37):
        batched.add(batch)
    peaks = batched.traces[0].greatest("voltage_v")
    assert len(peaks) <= MAX_BUCKETS
    assert peaks.max() == 4.4
    np.testing.assert_array_equal(peaks, whole.traces[0].greatest("voltage_v"))


def test_no_line_crosses_a_gap():
    rows, plot = estimates(20_000), ReplayPlot()
    rows["time_s"][10_003:] += 10 * 86400
    plot.add(rows)
    days = plot.draw(roster("1")).axes[0].lines[0].get_xdata()
    assert np.nanmax(days) > 10
    assert np.nanmax(np.diff(days)) < 0.01


@pytest.mark.parametrize("with_reference", [False, True])
def test_the_error_is_drawn_only_against_a_reference(with_reference):
    rows, plot = estimates(100), ReplayPlot()
    plot.add(rows, rows["soc"] - 0.01 if with_reference else None)
    panels = {axes.get_ylabel(): axes for axes in plot.draw(roster("1")).axes}
    assert len(panels) == 4 + with_reference
    if with_reference:
        np.testing.assert_allclose(panels["SoC error (points)"].lines[0].get_ydata(), 1.0)


def test_a_large_site_says_what_is_left_out_and_names_stay_text(tmp_path):
    names = roster(*(rf"$\bad{{{number}$" for number in range(40)))
    plot = ReplayPlot()
    plot.add(estimates(40, cells=40))
    figure = plot.draw(names)
    assert f"first {MAX_CELLS} of 40 cells" in figure.get_suptitle()
    assert figure.legends[0].get_texts()[0].get_text() == r"_pack/$\bad{0$"
    plot.save(tmp_path / "site.png", names)
    assert (tmp_path / "site.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "count", "cause"),
    [("a.csv", 5, "end its name"), ("no/a.png", 5, "make the folder"), ("a.png", 0, "no sample")],
)
def test_what_cannot_be_drawn_is_refused_and_leaves_no_file(tmp_path, name, count, cause):
    plot = ReplayPlot()
    plot.add(estimates(count))
    with pytest.raises(UserError, match=cause):
        plot.save(tmp_path / name, roster("1"))
    assert not list(tmp_path.iterdir())


def test_a_packs_health_is_drawn_with_its_own_interval():
    made, plot = ledger.pipeline(packs=""), ReplayPlot()
    plot.watch(made)
    numbers = [made.roster.enrol("a", name) for name in "12345"]
    cells = ledger.string((1.0, 1.0, 1.0, 1.0, 0.8), soc=0.8, dt_s=20.0)
    for _ in range(3):
        for part in cells.charge(30.0), cells.rest(3600), cells.discharge(20.0), cells.rest(3600):
            plot.add(made.step(ledger.samples_of(part, numbers), every_sample=True).estimates)
    (health,) = [axes for axes in plot.draw(made.roster).axes if axes.get_ylabel() == "SoH (%)"]
    band = health.collections[0].get_paths()[-1].vertices
    assert band[band[:, 0] == band[:, 0].max(), 1].max() < 90


def test_a_pack_over_months_is_one_line_with_dates_and_alarms():
    made, plot = site(), ReplayPlot()
    plot.watch(made)
    samples = frames(made, "b", 0.0, end_s=60 * 86400, volts=[3.29, 3.3] * 4, dt_s=900)
    samples["temperature_c"] = 45 + 20 * np.sin(2 * np.pi * (samples["time_s"] - START_S) / 86400)
    for batch in np.array_split(samples, 5):
        plot.add(made.step(batch, every_sample=True).estimates)
    figure = plot.draw(made.roster)
    figure.draw_without_rendering()
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    (line,) = panels["SoC (%)"].lines
    assert line.get_label() == "b"
    assert 60 <= len(np.unique(line.get_xdata())) <= 62
    np.testing.assert_allclose(panels["Cell spread (mV)"].lines[0].get_ydata(), 10)
    alarms = figure.axes[-1]
    assert alarms.get_yticklabels()[0].get_text() == "over_temperature"
    assert len(alarms.collections[0].get_paths()) == 60
    assert "Mar" in [label.get_text() for label in alarms.get_xticklabels()]

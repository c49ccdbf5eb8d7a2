import numpy as np
import pytest

from bms_service.pipeline.results import OK, STALE
from tests.pipeline.packs.site import (
    CELL_V,
    START_S,
    feed,
    frames,
    in_time_order,
    restarted,
    site,
    summary,
)
from tests.pipeline.rig import alarms

BANKS = {"house": ("a", "b")}
TOTALS = ["charged_wh", "discharged_wh"]


@pytest.fixture
def made():
    made = site(BANKS)
    feed(made, frames(made, "a", 14.0), frames(made, "b", 5.0))
    return made


def test_currents_add_and_soc_is_weighted_by_capacity(made):
    for cell in made.roster.packs["b"]:
        made.set_soc(cell, 0.2)
    bank, a, b = made.packs(["house", "a", "b"])
    assert (bank["voltage_v"], bank["current_a"]) == pytest.approx((4 * CELL_V, 19))
    for name in ("soc", "soc_low", "soc_high"):
        weighted = np.average([a[name], b[name]], weights=[280, 100])
        assert bank[name] == pytest.approx(weighted, rel=0.001)  # The capacities are learned.
    for name in ("power_w", "energy_wh", "discharged_wh"):
        assert bank[name] == pytest.approx(a[name] + b[name])
    assert bank["time_to_empty_s"] == pytest.approx(3600 * 380 * bank["soc"] / 19, rel=0.03)
    assert made.roster.names[bank["limiting_cell"]][0] == "b"
    assert (bank["status"], bank["alarms"]) == (OK, 0)
    assert np.isnan([bank["soh"], bank["capacity_ah"]]).all()


def test_a_charging_bank_has_a_time_to_full():
    made = site(BANKS)
    feed(made, frames(made, "a", -28.0), frames(made, "b", -10.0))
    bank, a = made.packs(["house", "a"])
    assert bank["time_to_full_s"] == pytest.approx(a["time_to_full_s"], rel=0.001)
    assert np.isnan(bank["time_to_empty_s"])


@pytest.mark.parametrize("marked", [False, True])
def test_it_carries_on_when_a_pack_falls_silent(made, marked):
    feed(made, frames(made, "a", 19.0, 610, 1200))
    if marked:
        made.expire(START_S + 1200)
    bank, a, b = made.packs(["house", "a", "b"])
    assert (bank["status"], alarms(bank)) == (OK, {"stale"})
    for name in ("current_a", "soc", "energy_wh", "time_to_empty_s"):
        assert bank[name] == pytest.approx(a[name])
    assert bank["discharged_wh"] == pytest.approx(a["discharged_wh"] + b["discharged_wh"])
    assert made.batteries.counted_packs("house") == {"a": True, "b": False}

    made.expire(START_S + 1e5)
    assert summary(made, "house")["status"] == STALE
    assert np.isnan(summary(made, "house")["energy_wh"])


def test_a_pack_whose_bms_has_opened_is_left_out(made):
    feed(made, frames(made, "a", 19.0, 610, 1200), frames(made, "b", 0.0, 610, 1200, [3.1] * 4))
    bank, a = made.packs(["house", "a"])
    assert (bank["voltage_v"], bank["energy_wh"]) == pytest.approx((a["voltage_v"], a["energy_wh"]))


def test_a_pack_that_never_sent_is_missed():
    made = site(BANKS)
    assert made.batteries.names() == []
    feed(made, frames(made, "b", 5.0))
    assert made.batteries.names() == ["house", "b"]
    assert (summary(made, "house")["current_a"], alarms(summary(made, "house"))) == (5, {"stale"})


def test_packs_that_cannot_be_in_parallel_have_no_voltage():
    made = site(BANKS)
    feed(made, frames(made, "a", 5.0, volts=[CELL_V] * 8), frames(made, "b", 5.0))
    assert np.isnan(summary(made, "house")["voltage_v"])


def test_the_totals_do_not_jump_when_packs_leave_and_join(made):
    totals = summary(made, "house")[TOTALS].item()
    for packs in (("a",), ("a",), ("b",), ("a", "b")):
        made = restarted(made, banks={"house": packs})
        assert summary(made, "house")[TOTALS].item() == pytest.approx(totals)
    for cell in list(made.roster.packs["b"]):
        made.remove(cell)
    made = restarted(made)
    feed(made, frames(made, "a", 14.0, 610, 1200))
    assert summary(made, "house")["discharged_wh"] == pytest.approx(totals[1] + 4 * CELL_V * 14 / 6)


def test_a_watcher_sees_the_same_however_samples_are_batched():
    class Notes(list):
        def summaries(self, names, summaries):
            self.extend(zip(names, map(repr, summaries.tolist()), strict=True))

        def events(self, events):
            self.extend(events)

    seen = []
    for batches in (1, 7, 500):
        made, notes = site(BANKS, low_soc=0.58), Notes()
        made.watchers.add(notes)
        samples = in_time_order(frames(made, "a", 14.0, 0, 3600), frames(made, "b", 5.0, 3, 3603))
        for batch in np.array_split(samples, batches):
            made.step(batch)
        seen.append(notes)
    assert seen[0] == seen[1] == seen[2]
    assert [note[0] for note in seen[0] if len(note) == 2] == ["a", "house", "b"] * 12
    assert sum(len(note) > 2 for note in seen[0]) == 8

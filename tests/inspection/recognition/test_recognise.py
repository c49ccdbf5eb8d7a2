import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.inspection.files.batch import Recorded
from bms_service.inspection.recognition.recognise import recognise
from bms_service.inspection.recognition.traffic import Traffic
from tests.inspection.recognition.bridges import BRIDGES, HOUSEHOLD, Now, each, messages, pairs


def site_of(write, capacity_ah=100, **how):
    return recognise(Traffic(messages(write, **how)), lambda pack: capacity_ah)


def facts(battery):
    return " ".join(map(str, battery.facts))


@pytest.mark.parametrize("name", BRIDGES)
def test_an_unknown_bridge_in_a_busy_home(name):
    write, sensors, probe, charges = BRIDGES[name]
    site = site_of(lambda now: [*HOUSEHOLD.items(), *pairs(write(now))], charges=charges)
    assert tuple(len(set(b.samples["cell"])) for b in site.batteries) == sensors
    assert len({battery.name for battery in site.batteries}) == len(sensors)
    for battery, share in zip(site.batteries, (1.0, 0.5), strict=False):
        truth = [Now.at(step, share=share, charges=charges) for step in range(32)]
        first = battery.samples[battery.samples["cell"] == 0]
        volts = [now.v if sensors[0] == 1 else now.cells[0] for now in truth]
        assert first["voltage_v"] == pytest.approx(volts)
        assert first["current_a"] == pytest.approx([now.a for now in truth])
        assert first["temperature_c"][-1] == pytest.approx(
            21.5 if probe else np.nan, abs=0.1, nan_ok=True
        )
        assert battery.sign_proven


def test_a_home_with_no_battery():
    site = site_of(lambda now: HOUSEHOLD)
    assert (site.batteries, site.unpaired) == ([], [])


def plain(now, current=None, **more):
    return {"b/bms": {"cells": now.cells, "current": -now.a if current is None else current} | more}


def test_a_steady_load_leaves_the_sign_and_the_unit_unproven():
    (battery,) = site_of(plain, steady=True).batteries
    assert not battery.sign_proven
    assert [fact.topic for fact in battery.facts if not fact.proven] == ["unit", "sign"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("witness", "current_a"),
    [
        (lambda now: {"soc": 80 - now.step // 8}, 20),
        (lambda now: {"remaining_ah": 50 + 0.03 * now.step}, -20),
        (lambda now: {"state": "Charging"}, -20),
    ],
)
def test_the_bridges_own_figures_prove_the_sign_of_a_steady_load(witness, current_a, sign):
    (battery,) = site_of(lambda n: plain(n, sign * n.a, **witness(n)), steady=True).batteries
    assert battery.sign_proven
    assert set(battery.samples["current_a"]) == {current_a}


def test_a_current_with_no_sign():
    (battery,) = site_of(lambda now: plain(now, abs(now.a)), charges=True).batteries
    assert battery.unsigned


@pytest.mark.parametrize("lag", [-1, 1])
def test_a_current_that_is_a_sample_early_or_late(lag):
    (battery,) = site_of(lambda now: plain(now, -Now.at(now.step + lag).a)).batteries
    assert battery.sign_proven
    assert battery.source.invert_current


@pytest.mark.parametrize(("apart_s", "offset_v"), [(2.0, 0.0), (2.5, 0.03)])
def test_two_batteries_on_the_same_topics(apart_s, offset_v):
    def other(now):
        return plain(now.half._replace(cells=[round(v - offset_v, 3) for v in now.half.cells]))

    later = [m._replace(arrival_s=m.arrival_s + apart_s) for m in messages(other)]
    (battery,) = recognise(Traffic(sorted(messages(plain) + later, key=lambda m: m[2]))).batteries
    assert battery.in_turn == 2


def test_a_load_that_switches_at_every_sample_is_one_battery():
    (battery,) = site_of(lambda now: plain(Now.at(4 * now.step))).batteries
    assert (battery.in_turn, battery.sign_proven, battery.source.invert_current) == (1, True, True)


def test_only_a_summed_current_proves_a_bank():
    (bank,) = site_of(BRIDGES["packs and their sum"].write).banks
    assert (bank.packs, bank.proven) == (("r-p1", "r-p2"), True)
    (bank,) = site_of(BRIDGES["packs by name"].write).banks
    assert (bank.packs, bank.proven) == (("boat-port", "boat-starboard"), False)


def batmon(name, cells, total_v, current_a):
    values = each("cell_voltages/{}", cells) | {
        "soc/total_voltage": total_v,
        "soc/current": -current_a,
    }
    return {f"{name}/{key}": value for key, value in values.items()}


def test_a_group_among_other_batteries_at_its_voltage():
    def write(n):
        members = batmon("a", n.cells, n.v, n.a) | batmon("b", n.cells, n.v, n.a / 2)
        others = batmon("c", n.cells, n.v, n.a / 4) | batmon("big", n.cells, n.v, 1.5 * n.a)
        return members | others | batmon("both", 2 * n.cells, n.v, 1.5 * n.a)

    site = site_of(write)
    assert [battery.name for battery in site.batteries] == ["a", "b", "big", "c"]
    assert [bank[:2] for bank in site.banks if bank.proven] == [("both", ("a", "b"))]


def test_cells_with_no_current_are_named():
    site = site_of(lambda now: each("b/cell{}", now.cells) | HOUSEHOLD)
    assert (site.batteries, [channel.topic for channel in site.unpaired]) == ([], ["b/cell1"])


def test_cells_do_not_borrow_a_neighbours_current():
    def write(now):
        cells = each("home/shed/cell{}", now.cells) | each("home/barn/cell{}", now.cells)
        return cells | {"home/barn/current": now.a}

    site = site_of(write)
    assert [battery.name for battery in site.batteries] == ["home-barn"]
    assert [channel.topic for channel in site.unpaired] == ["home/shed/cell1"]


def test_cells_that_fall_short_of_the_total():
    (battery,) = site_of(lambda now: plain(now, voltage=1.5 * now.v)).batteries
    assert "are some missing" in facts(battery)


@pytest.mark.parametrize("repeat_s", [30, np.inf])
def test_a_bridge_that_sends_on_change(repeat_s):
    sent, kept = {}, []
    loads = np.random.default_rng(1).choice([0, 4], 200, p=[0.85, 0.15])
    for message in messages(lambda n: BRIDGES["german"].write(Now.at(loads[n.step])), 200, 2.0):
        payload, sent_s = sent.get(message.topic, (None, 0))
        if message.payload != payload or message.arrival_s - sent_s >= repeat_s:
            sent[message.topic] = message.payload, message.arrival_s
            kept.append(message)
    (battery,) = recognise(Traffic(kept)).batteries
    assert battery.source.on_change_only == (repeat_s == np.inf)
    first = battery.samples[battery.samples["cell"] == 0]
    true_a = [Now.at(load).a for load in loads[: len(first) // 2]]
    assert first["current_a"].mean() == pytest.approx(np.mean(true_a), rel=0.03)


def test_what_the_bridge_knows_of_its_battery():
    known = {"cell_voltage_avg": 3.29, "design_capacity_ah": 280, "remaining_capacity_ah": 31}
    (battery,) = site_of(
        lambda n: {"b/bms": {"voltage": n.v, "current": n.a} | known}, count=15
    ).batteries
    assert (battery.cells_in_series, battery.capacity_ah) == (15, 280)


WORDS = st.sampled_from(
    [
        *("cell", "cells", "voltage", "current", "temp", "id", "name", "unit", "value", "time"),
        *("1", "2", "0", "a.b", "[x]", "{cell}", "*", "=", "$", "mA", "power", "soc", "mode"),
        *("config", "stat_t", "val_tpl", "dev"),
    ]
)
VALUES = st.recursive(
    st.sampled_from(
        [0, 3.3, 3300, -4, 13.2, 1e14, 1e-300, None, True, "", "mV", "Charge", "3,3,3"]
    ),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=6),
    max_leaves=10,
)


@given(st.lists(st.tuples(st.lists(WORDS, min_size=1, max_size=3), VALUES), max_size=12))
def test_no_traffic_breaks_it(sent):
    sent = [*sent, (["1"], {"voltage": 13.2, "current": 2})] * 3
    heard = [
        Recorded("b/" + "/".join(levels), json.dumps(value).encode(), float(at))
        for at, (levels, value) in enumerate(sent)
    ]
    for battery in recognise(Traffic(heard)).batteries:
        assert type(battery.source)(**battery.source.given()) == battery.source

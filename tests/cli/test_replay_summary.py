import pytest

from bms_service.cli.replay_summary import summary
from bms_service.runtime.replay.offline import Tally
from tests.pipeline.packs.site import feed, frames, site


def test_it_leads_with_the_bank_and_says_what_is_left_out():
    made = site({"house": ["a", "b", "never"]})
    volts = [53 / 16] * 16
    feed(made, frames(made, "a", 14, 0, 3600, volts), frames(made, "b", 5, 0, 3600, [*volts, 0]))
    bank, readings, without, *rest = _batteries(made)
    (house,) = made.packs(["house"])
    kwh, hours = house["energy_wh"] / 1000, house["time_to_empty_s"] / 3600
    assert bank.startswith(f"house (3 packs in parallel): SoC {100 * house['soc']:.1f} (")
    left, unit = bank.split(", ")[1].split()[:2]
    assert (float(left), unit) == (pytest.approx(kwh, abs=0.05), "kWh")
    assert bank.endswith(f"{hours:.1f} h to empty")
    assert readings == "  53.00 V, discharging at 1.01 kW, 0.00 Wh in, 1.01 kWh out"
    assert without == "  without never"
    assert "  without cell 17" in rest


def _batteries(made):
    lines = list(summary(made, Tally()))
    return lines[lines.index("") + 1 :]


def test_a_whole_battery_has_no_cell_number():
    made = site(cells_in_series=4)
    feed(made, frames(made, "van", 5.0, volts=[13.2]))
    assert "van/1" not in "\n".join(summary(made, Tally()))

from datetime import UTC, datetime

import pytest

from bms_service.errors import UserError
from tests.inspection.files.reading import read

NOON = 1773489600


def history(**entities):
    """Each entity's (seconds after noon, state) pairs, grouped as Home Assistant groups them."""
    return "entity_id,state,last_changed\n" + "".join(
        f"sensor.{entity},{state},{datetime.fromtimestamp(NOON + after_s, UTC):%FT%T.%f}Z\n"
        for entity, changes in entities.items()
        for after_s, state in changes
    )


def rows(result):
    return [(round(time_s - NOON), *rest) for time_s, *rest in result.rows]


def test_entities_are_joined_and_a_steady_value_holds(tmp_path):
    table = history(
        shed_current=[(0, 1), (10.02, 2), (60.02, 3)],
        shed_bus_voltage=[(0, 3.9), (10, 3.8), (20, 3.7)],
        shed_shunt_voltage=[(0, 0.1)],
        shed_temperature=[(10.01, 21)],
    )
    steady = [(after_s, 3.7, 2, 21) for after_s in (20, 30, 40, 50)]
    expected = [(0, 3.9, 1, None), (10, 3.8, 2, 21), *steady, (60, 3.7, 3, 21)]
    assert rows(read(tmp_path, table)) == expected


def test_nothing_is_invented_while_a_sensor_is_unavailable(tmp_path):
    table = history(
        current=[(1, 1), (11, 2), (21, 3), (61, "unavailable"), (500, "unknown"), (901, 4)],
        voltage=[(1, 3.9)],
    )
    result = read(tmp_path, table)
    assert [row[0] for row in rows(result)] == [1, 11, 21, 901]
    assert result.skipped == {"no_reading": 2}


def test_hourly_statistics_are_left_out(tmp_path, caplog):
    hours = [(-7200, 3.5), (-3600, 3.6), (0, 3.7)]
    table = history(voltage=[*hours, (70, 3.9)], current=[*hours, (70, 1)])
    assert rows(read(tmp_path, table)) == [(70, 3.9, 1, None)]
    assert "skipped 6 rows of hourly statistics" in caplog.text
    with pytest.raises(UserError, match="only hourly statistics"):
        read(tmp_path, history(voltage=hours, current=hours))


def test_a_bms_gives_its_cells_and_not_its_total(tmp_path):
    table = history(
        jk_total_voltage=[(1, 6.6)],
        jk_min_cell_voltage=[(1, 3.2)],
        jk_cell_voltage_1=[(1, 3.2)],
        jk_cell_voltage_2=[(1, 3.4)],
        jk_current=[(1, -5)],
        jk_balancing_current=[(1, 0)],
    )
    result = read(tmp_path, table, invert_current=True)
    assert rows(result) == [(1, 3.2, 5, None), (1, 3.4, 5, None)]
    assert result.names == ["pack/1", "pack/2"]


def test_the_user_chooses_among_entities(tmp_path):
    table = history(voltage=[(1, 3.9)], solar_current=[(1, 7)], load_current=[(1, 250)])
    with pytest.raises(UserError, match=r"Add --column current=sensor.solar_current or"):
        read(tmp_path, table)
    result = read(tmp_path, table, columns=(("current_ma", "sensor.load_current"),))
    assert rows(result) == [(1, 3.9, 0.25, None)]
    with pytest.raises(UserError, match=r"--column names 'sensor\.lod_current'"):
        read(tmp_path, table, columns=(("current", "sensor.lod_current"),))

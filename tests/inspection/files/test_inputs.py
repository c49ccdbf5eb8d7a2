"""Several files, workbooks and Parquet."""

import zipfile
from datetime import timedelta

import pytest

from bms_service.errors import UserError
from tests.inspection.files.cycle import CYCLE, START_S, assert_is, cycle, written
from tests.inspection.files.reading import read, read_paths

PARTS = CYCLE[:20], CYCLE[20:40], CYCLE[40:]


def save(folder, names, time, parts=PARTS, header="time_s"):
    for name, rows in zip(names, parts, strict=True):
        table = written(f"{header},voltage,current", lambda r: f"{time(r)},{r.v},{r.c}", rows)
        (folder / name).write_text(table)
    return [folder / name for name in names]


def workbook(path, **sheets):
    """The least that makes an .xlsx. A timedelta is a date, counted from 1970."""
    names = "http://schemas.openxmlformats.org/"

    def cell(value):
        if isinstance(value, timedelta):
            return f'<c s="1"><v>{25569 + value / timedelta(days=1)!r}</v></c>'
        is_text = isinstance(value, str)
        return (
            f'<c t="inlineStr"><is><t>{value}</t></is></c>' if is_text else f"<c><v>{value}</v></c>"
        )

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        listed = relations = ""
        for n, (name, rows) in enumerate(sheets.items(), 1):
            listed += f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>'
            kind = f"{names}officeDocument/2006/relationships/worksheet"
            relations += f'<Relationship Id="r{n}" Type="{kind}" Target="worksheets/{n}.xml"/>'
            data = (
                rows
                if isinstance(rows, str)
                else "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
            )
            file.writestr(
                f"xl/worksheets/{n}.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>"
            )
        space = f'xmlns:r="{names}officeDocument/2006/relationships"'
        file.writestr("xl/workbook.xml", f"<workbook {space}><sheets>{listed}</sheets></workbook>")
        file.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{relations}</Relationships>")
        styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        file.writestr("xl/styles.xml", f"<styleSheet>{styles}</styleSheet>")
        kind = f"{names}officeDocument/2006/relationships/officeDocument"
        root = f'<Relationship Id="r" Type="{kind}" Target="xl/workbook.xml"/>'
        file.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
    return path


@pytest.mark.parametrize("time", [lambda r: r.at, lambda r: r.t])
def test_files_are_one_log_in_order_of_time(tmp_path, time):
    paths = save(tmp_path, ["c.csv", "a.csv", "b.csv"], time)
    assert_is(read_paths(paths[::-1]))
    (tmp_path / "notes.txt").write_text("Bought in March.")
    result = read_paths(tmp_path)
    assert_is(result)
    assert "3 files" in result.said
    assert "notes.txt" in result.account.warnings[0]
    with pytest.raises(UserError, match=r"notes\.txt: it is neither"):
        read_paths([*paths, tmp_path / "notes.txt"])


def test_an_overlap_counts_once(tmp_path):
    result = read_paths(save(tmp_path, "ab", lambda r: r.at, (CYCLE[:50], CYCLE[10:])))
    assert_is(result)
    assert "overlaps" in result.said


def test_daily_files_settle_each_others_dates(tmp_path):
    def time(r):
        return f"{r.at - timedelta(days=10):%m/%d/%Y %T}"

    assert_is(read_paths(save(tmp_path, "abc", time)), start_s=START_S - 864000)


def test_times_that_start_again_follow_on_after_a_gap(tmp_path):
    save(tmp_path, ["9.csv", "10.csv"], lambda r: r.t, (cycle([(9, 1)]), cycle([(9, 2)])))
    result = read_paths(tmp_path)
    assert [row[0:3:2] for row in result.rows[8:10]] == [(240, 1), (3840, 2)]
    assert "start again" in result.said


def test_a_testers_dates_place_files_whose_test_time_starts_again(tmp_path):
    def time(r):
        return f"{r.t % 600 if r.n < 41 else r.t - 1200},{r.at}"

    assert_is(read_paths(save(tmp_path, "cba", time, header="Test Time (s),Date Time")))


def test_a_workbook_gives_its_sheets_of_readings(tmp_path):
    def sheet(rows):
        body = [(timedelta(seconds=START_S + r.t), r.v, r.c) for r in rows]
        return [("Date", "Voltage (V)", "Current (A)"), *body]

    steps = [("Step", "Time (s)", "Voltage", "Current"), (1, 600, 3.9, 1)]
    sheets = {"Info": [("Test",)], "Empty": [], "Steps": steps}
    path = workbook(tmp_path / "a", **sheets, One=sheet(CYCLE[:50]), Two=sheet(CYCLE[50:]))
    result = read_paths(path)
    assert_is(result, start_s=START_S)
    assert "[One]" in result.said


def test_a_workbook_that_claims_a_huge_sheet_is_refused(tmp_path):
    corners = '<row r="1"><c r="A1"><v>1</v></c></row><row><c r="XFD1048576"><v>1</v></c></row>'
    with pytest.raises(UserError, match=r"this workbook.*Export it as CSV"):
        read_paths(workbook(tmp_path / "a.xlsx", One=corners))


def test_parquet(tmp_path):
    core, io = pytest.importorskip("arro3.core"), pytest.importorskip("arro3.io")
    types = core.DataType
    times = core.Array([1000 * (START_S + r.t) for r in CYCLE], types.int64())
    readings = {
        "voltage_v": core.Array([r.v for r in CYCLE], types.float32()),
        "current_a": core.Array([r.i for r in CYCLE], types.float64()),
    }
    for kind in types.timestamp("ms", tz="Europe/Paris"), types.int64():
        table = core.Table.from_pydict({"time": times.cast(kind), **readings})
        io.write_parquet(table, tmp_path / "a", max_row_group_size=30)
        assert_is(read_paths(tmp_path / "a"), start_s=START_S)
    with pytest.raises(UserError, match="this Parquet file"):
        read(tmp_path, (tmp_path / "a").read_bytes()[:-20])


def test_a_configuration_given_as_the_log_names_the_flag(tmp_path):
    (tmp_path / "bms.toml").write_text("[cell]\ncapacity_ah = 3\n")
    with pytest.raises(UserError, match="--config"):
        read_paths(tmp_path / "bms.toml")
